{{/* What the pods have in common. Each helper takes (list $ ROLE). */}}

{{- define "shardns.podMetadata" -}}
{{- $role := get (first .).Values (last .) -}}
labels:
  {{- merge (include "shardns.selector" . | fromYaml) (default dict $role.podLabels) | toYaml | nindent 2 }}
annotations:
  checksum/config: {{ include "shardns.restartDigest" (first .) | quote }}
  {{- with $role.podAnnotations }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end -}}

{{- define "shardns.podSettings" -}}
{{- $values := (first .).Values -}}
automountServiceAccountToken: false
{{- /* The variables of a Service named like ours could pass for configuration keys. */}}
enableServiceLinks: false
securityContext:
  {{- toYaml $values.podSecurityContext | nindent 2 }}
{{- with $values.clusterDNS }}
dnsPolicy: None
dnsConfig:
  nameservers: [{{ quote . }}]
{{- end }}
{{- $placement := pick (get $values (last .)) "nodeSelector" "tolerations" "priorityClassName" -}}
{{- range $key, $value := merge $placement (pick $values "imagePullSecrets") }}
{{- if $value }}
{{ dict $key $value | toYaml }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "shardns.spread" -}}
{{- $role := get (first .).Values (last .) -}}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: {{ $role.spreadAcrossHosts }}
    labelSelector:
      matchLabels:
        {{- include "shardns.selector" . | nindent 8 }}
  {{- with $role.topologySpreadConstraints }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- with $role.affinity }}
affinity:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end -}}

{{- define "shardns.image" -}}
{{- $root := first . -}}
{{- $image := (get $root.Values (last .)).image -}}
image: {{ printf "%s:%s" $image.repository (default $root.Chart.AppVersion $image.tag) | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
securityContext:
  {{- toYaml $root.Values.securityContext | nindent 2 }}
{{- end -}}

{{- define "shardns.container" -}}
{{- $values := (first .).Values -}}
{{ include "shardns.image" . }}
env:
  {{- include "shardns.env" . | nindent 2 }}
{{- with (get $values (last .)).resources }}
resources:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- /* A node answers no probe while it loads its snapshot. */}}
startupProbe:
  httpGet: {path: /healthz, port: http}
  periodSeconds: 2
  failureThreshold: 300
livenessProbe:
  httpGet: {path: /healthz, port: http}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 3
readinessProbe:
  httpGet: {path: /readyz, port: http}
  periodSeconds: 2
  timeoutSeconds: 2
  failureThreshold: 2
volumeMounts:
  - {name: config, mountPath: /etc/shardns/config, readOnly: true}
  {{- if ne $values.tls.mode "insecure" }}
  - {name: tls, mountPath: /etc/shardns/tls, readOnly: true}
  {{- end }}
  {{- if eq (last .) "node" }}
  - {name: state, mountPath: /var/lib/shardns}
  {{- end }}
  {{- with $values.extraVolumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end -}}

{{- define "shardns.volumes" -}}
{{- $root := first . -}}
- name: config
  configMap:
    name: {{ include "shardns.componentName" (list $root "config") }}
{{- if ne $root.Values.tls.mode "insecure" }}
- name: tls
  secret:
    secretName: {{ include "shardns.tlsSecret" . | quote }}
    {{- /* 0440 */}}
    defaultMode: 288
{{- end }}
{{- with $root.Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end -}}
