{{- $router := list . "router" -}}
{{- $service := .Values.router.service -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "shardns.metadata" $router | nindent 2 }}
  {{- with $service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $service.type }}
  {{- with $service.clusterIP }}
  clusterIP: {{ quote . }}
  {{- end }}
  {{- if ne $service.type "ClusterIP" }}
  externalTrafficPolicy: {{ $service.externalTrafficPolicy }}
  {{- end }}
  {{- with $service.loadBalancerSourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  selector:
    {{- include "shardns.selector" $router | nindent 4 }}
  ports:
    - {name: dns, port: {{ int $service.dnsPort }}, targetPort: dns, protocol: UDP}
    - {name: dns-tcp, port: {{ int $service.dnsPort }}, targetPort: dns-tcp, protocol: TCP}
    - {name: batch, port: {{ int $service.batchPort }}, targetPort: batch, protocol: UDP}
    - {name: batch-tcp, port: {{ int $service.batchPort }}, targetPort: batch-tcp, protocol: TCP}
    {{- with $service.extraPorts }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "shardns.metadata" $router | nindent 2 }}
spec:
  {{- if not .Values.router.autoscaling.enabled }}
  replicas: {{ int .Values.router.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "shardns.selector" $router | nindent 6 }}
  template:
    metadata:
      {{- include "shardns.podMetadata" $router | nindent 6 }}
    spec:
      {{- include "shardns.podSettings" $router | nindent 6 }}
      {{- include "shardns.spread" $router | nindent 6 }}
      {{- /* After the delay, open queries get up to 4 s. */}}
      terminationGracePeriodSeconds: {{ add .Values.router.shutdownDelaySeconds 10 }}
      containers:
        - name: router
          ports:
            - {name: dns, containerPort: 1053, protocol: UDP}
            - {name: dns-tcp, containerPort: 1053, protocol: TCP}
            - {name: batch, containerPort: 1054, protocol: UDP}
            - {name: batch-tcp, containerPort: 1054, protocol: TCP}
            - {name: http, containerPort: 9153}
          {{- include "shardns.container" $router | nindent 10 }}
      volumes:
        {{- include "shardns.volumes" $router | nindent 8 }}
