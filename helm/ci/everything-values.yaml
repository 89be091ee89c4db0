imagePullSecrets: [{name: registry}]
files:
  hosts: |
    10.0.0.7 printer.lan
config:
  upstreams: ["tls://192.0.2.53#dns.example", "[2001:db8::53]:53"]
  local: {hosts: [hosts]}
  listen: {dot: 1853, doh: off}
  dns_tls: {cert: /etc/dns-tls/tls.crt, key: /etc/dns-tls/tls.key}
  cache: {max_entries: 20000000, min_ttl: 5, snapshot_interval: never}
  limits: {batch_memory: 16 MiB}
  log: {format: json}
extraVolumes: [{name: dns-tls, secret: {secretName: dns-tls}}]
extraVolumeMounts: [{name: dns-tls, mountPath: /etc/dns-tls, readOnly: true}]
node:
  replicas: 5
  resources:
    limits: {cpu: 1500m, memory: 1.5Gi}
  drainSeconds: 60
  persistence: {enabled: true, size: 4Gi, storageClass: fast}
  spreadAcrossHosts: DoNotSchedule
  topologySpreadConstraints:
    - {maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: ScheduleAnyway}
  affinity:
    nodeAffinity:
      requiredDuringSchedulingIgnoredDuringExecution:
        nodeSelectorTerms: [{matchExpressions: [{key: pool, operator: Exists}]}]
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: [{key: dedicated, operator: Exists}]
  podAnnotations: {team: network}
  podLabels: {tier: cache}
  extraEnv: [{name: SHARDNS_LOG_LEVEL, value: debug}]
router:
  service:
    type: LoadBalancer
    loadBalancerSourceRanges: [10.0.0.0/8]
    annotations: {team: network}
    extraPorts: [{name: dot, port: 853, targetPort: 1853}]
  autoscaling: {enabled: true}
  disruptionBudget: {maxUnavailable: 25%}
tls: {mode: certManager}
serviceMonitor: {enabled: true, labels: {release: prometheus}}
networkPolicy:
  enabled: true
  clients: [{ipBlock: {cidr: 10.0.0.0/8}}]
  members: [{ipBlock: {cidr: 10.8.0.0/24}}]
