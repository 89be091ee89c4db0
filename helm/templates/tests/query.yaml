{{- $service := .Values.router.service -}}
apiVersion: v1
kind: Pod
metadata:
  {{- include "shardns.metadata" (list . "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
    shardns/names: {{ join "\n" .Values.test.names | quote }}
spec:
  {{- include "shardns.podSettings" (list . "node") | nindent 2 }}
  restartPolicy: Never
  containers:
    {{- /* Unlike `query`, `bench` fails when no name is resolved. */}}
    {{- range $protocol, $port := dict "dns" $service.dnsPort "batch" $service.batchPort }}
    - name: {{ $protocol }}
      {{- include "shardns.image" (list $ "node") | nindent 6 }}
      args:
        - bench
        {{- if eq $protocol "dns" }}
        - --dns
        {{- end }}
        - --server={{ include "shardns.serviceHost" (list $ "router") }}:{{ int $port }}
        - --file=/test/names
        - --concurrency=1
        - --duration=200ms
      resources:
        requests: {cpu: 50m, memory: 64Mi}
        limits: {cpu: 500m, memory: 64Mi}
      volumeMounts:
        - {name: test, mountPath: /test, readOnly: true}
    {{- end }}
  volumes:
    - name: test
      downwardAPI:
        items:
          - path: names
            fieldRef:
              fieldPath: metadata.annotations['shardns/names']
