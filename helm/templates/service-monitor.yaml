{{- if .Values.serviceMonitor.enabled }}
{{- $metrics := list . "metrics" }}
{{- $members := omit (include "shardns.selector" $metrics | fromYaml) "app.kubernetes.io/component" }}
# The routers' own Service may face the outside, so it does not carry the HTTP port.
apiVersion: v1
kind: Service
metadata:
  {{- include "shardns.metadata" $metrics | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- toYaml $members | nindent 4 }}
  ports:
    - {name: http, port: 9153, targetPort: http}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- $metadata := include "shardns.metadata" $metrics | fromYaml }}
  {{- mergeOverwrite $metadata (pick .Values.serviceMonitor "labels") | toYaml | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "shardns.selector" $metrics | nindent 6 }}
  podTargetLabels: [app.kubernetes.io/component]
  endpoints:
    - port: http
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
{{- end }}
