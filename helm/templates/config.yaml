apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "shardns.metadata" (list . "config") | nindent 2 }}
data:
  {{- merge (dict "shardns.yaml" (printf "%s\n" (toYaml .Values.config))) .Values.files | toYaml | nindent 2 }}
{{- if and .Values.clusterDNS (eq .Values.clusterDNS .Values.router.service.clusterIP) }}
{{- fail "clusterDNS must be the address of kube-dns, not of shardns: members need it to find each other" }}
{{- end }}
