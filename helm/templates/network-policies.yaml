{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
{{- range $role := list "node" "router" }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "shardns.metadata" (list $ $role) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "shardns.selector" (list $ $role) | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    {{- if eq $role "node" }}
    - ports:
        - {port: 1055, protocol: TCP}
        - {port: 1056, protocol: TCP}
      from:
        {{- range list "node" "router" }}
        - podSelector:
            matchLabels:
              {{- include "shardns.selector" (list $ .) | nindent 14 }}
        {{- end }}
        {{- with $policy.members }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    {{- else }}
    - ports:
        - {port: 1053, protocol: UDP}
        - {port: 1053, protocol: TCP}
        - {port: 1054, protocol: UDP}
        - {port: 1054, protocol: TCP}
        {{- range $.Values.router.service.extraPorts }}
        - {port: {{ int .targetPort }}, protocol: TCP}
        {{- end }}
      {{- with $policy.clients }}
      from:
        {{- toYaml . | nindent 8 }}
        - podSelector:
            matchLabels:
              {{- include "shardns.selector" (list $ "test") | nindent 14 }}
      {{- end }}
    {{- end }}
    {{- with $policy.monitoring }}
    - ports:
        - {port: 9153, protocol: TCP}
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
{{- end }}
{{- end }}
