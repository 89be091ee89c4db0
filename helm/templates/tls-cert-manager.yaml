{{- if eq .Values.tls.mode "certManager" }}
{{- $issuer := .Values.tls.certManager.issuerRef }}
{{- if not $issuer }}
{{- $ca := list . "ca" }}
{{- $issuer = dict "kind" "Issuer" "name" (include "shardns.componentName" $ca) }}
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "shardns.metadata" (list . "self-signed") | nindent 2 }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "shardns.metadata" $ca | nindent 2 }}
spec:
  isCA: true
  commonName: shardns cluster CA
  secretName: {{ include "shardns.tlsSecret" $ca }}
  duration: 175200h
  # With a new key, members renewed before and after would not trust each other.
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Never}
  issuerRef:
    kind: Issuer
    name: {{ include "shardns.componentName" (list . "self-signed") }}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "shardns.metadata" $ca | nindent 2 }}
spec:
  ca:
    secretName: {{ include "shardns.tlsSecret" $ca }}
{{- end }}
{{- range $role := list "node" "router" }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "shardns.metadata" (list $ $role) | nindent 2 }}
spec:
  secretName: {{ include "shardns.tlsSecret" (list $ $role) }}
  commonName: {{ $role }}.shardns
  dnsNames: [{{ $role }}.shardns]
  usages: [digital signature, client auth{{ if eq $role "node" }}, server auth{{ end }}]
  duration: {{ $.Values.tls.certManager.duration }}
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  issuerRef:
    {{- toYaml $issuer | nindent 4 }}
{{- end }}
{{- end }}
