{{- if eq .Values.tls.mode "generated" }}
{{- /* Secrets that exist are kept. A role's Secret that was deleted is issued again by the same CA. */}}
{{- $stored := (lookup "v1" "Secret" .Release.Namespace (include "shardns.tlsSecret" (list . "ca"))).data }}
{{- $ca := "" }}
{{- if $stored }}
{{- $ca = buildCustomCert (get $stored "tls.crt") (get $stored "tls.key") }}
{{- else }}
{{- $ca = genCA "shardns cluster CA" 7300 }}
{{- end }}
{{- range $role := list "ca" "node" "router" }}
{{- $name := include "shardns.tlsSecret" (list $ $role) }}
{{- $data := default dict (lookup "v1" "Secret" $.Release.Namespace $name).data }}
{{- if ne (get $data "ca.crt") (b64enc $ca.Cert) }}
{{- $pair := $ca }}
{{- if ne $role "ca" }}
{{- $certified := printf "%s.shardns" $role }}
{{- $pair = genSignedCert $certified nil (list $certified) (int $.Values.tls.generated.days) $ca }}
{{- end }}
{{- $data = dict "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $pair.Cert) "tls.key" (b64enc $pair.Key) }}
{{- end }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- set (include "shardns.metadata" (list $ $role) | fromYaml) "name" $name | toYaml | nindent 2 }}
type: kubernetes.io/tls
data:
  {{- toYaml $data | nindent 2 }}
{{- end }}
{{- end }}
