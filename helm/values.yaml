nameOverride: ""
fullnameOverride: ""

# The configuration file of both roles, as it is. The chart sets these keys itself and refuses them here: name,
# advertise, join, state_dir, shutdown_delay, tls, cluster.insecure, cluster.drain_grace, and listen.* but for dot and doh.
config: {}
# More files for the folder of the configuration file, by name. `config` can name them without a path.
files: {}

clusterDomain: cluster.local
# The address of the kube-dns Service. Set it whenever the kubelet points pods at shardns: members then still find
# each other through kube-dns, which is also their upstream unless `config.upstreams` is set.
clusterDNS: ""

imagePullSecrets: []
# For the pods of both roles.
extraVolumes: []
extraVolumeMounts: []

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  # Otherwise the kubelet opens the snapshot to the group at every start.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

node:
  replicas: 3
  image:
    repository: shardns
    # The chart's appVersion if empty.
    tag: ""
    pullPolicy: IfNotPresent
  # cache.max_memory follows the memory limit and threads the CPU limit, unless `config` sets them.
  resources:
    requests: {cpu: 250m, memory: 512Mi}
    limits: {cpu: 1, memory: 512Mi}
  # How long a stopping node may take to hand its entries over and save them.
  drainSeconds: 25
  # Without it the snapshot lasts as long as the pod.
  persistence:
    enabled: false
    size: 1Gi
    # The cluster's default class if empty.
    storageClass: ""
  disruptionBudget:
    enabled: true
    maxUnavailable: 1
  # ScheduleAnyway prefers an even spread across hosts, and DoNotSchedule insists on it.
  spreadAcrossHosts: ScheduleAnyway
  # In addition to the spread across hosts.
  topologySpreadConstraints: []
  affinity: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

router:
  replicas: 2
  image:
    repository: shardns-router
    tag: ""
    pullPolicy: IfNotPresent
  # hot_answers.max_memory follows the memory limit and threads the CPU limit, unless `config` sets them.
  resources:
    requests: {cpu: 250m, memory: 64Mi}
    limits: {cpu: 1, memory: 192Mi}
  # How long a stopping router serves on, unready, while the Service's endpoints move.
  shutdownDelaySeconds: 10
  service:
    type: ClusterIP
    clusterIP: ""
    # Local keeps the addresses of outside clients, which `allow` and `views` go by.
    externalTrafficPolicy: Local
    loadBalancerSourceRanges: []
    annotations: {}
    dnsPort: 53
    batchPort: 1054
    # For config.listen.dot and doh, such as {name: dot, port: 853, targetPort: 1853}.
    extraPorts: []
  autoscaling:
    enabled: false
    minReplicas: 2
    maxReplicas: 8
    targetCPUUtilizationPercentage: 70
  disruptionBudget:
    enabled: true
    maxUnavailable: 1
  spreadAcrossHosts: ScheduleAnyway
  topologySpreadConstraints: []
  affinity: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

# Mutual TLS between members.
tls:
  # generated: made at install and kept across upgrades. existing: from your Secrets. certManager: from cert-manager.
  # insecure: no TLS, so whoever can reach a node can write to its cache.
  mode: generated
  generated:
    days: 3650
  # Secrets with ca.crt, tls.crt and tls.key, certified for node.shardns and router.shardns.
  existing:
    nodeSecret: ""
    routerSecret: ""
  certManager:
    # An issuer that serves this cluster alone. If empty, the chart makes a self-signed CA.
    issuerRef: {}
    duration: 2160h

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

# Each list holds NetworkPolicy peers.
networkPolicy:
  enabled: false
  # Who may query the routers. Anyone if empty.
  clients: []
  # Who may reach the HTTP ports. Any pod in the cluster by default, and nobody if empty.
  monitoring:
    - namespaceSelector: {}
  # Who may reach the nodes' gRPC and link ports, besides this release's members.
  members: []

# What `helm test` asks for.
test:
  names: [example.com]
