fullnameOverride: dns
config:
  bind: 0.0.0.0
  threads: 4
  cache: {max_memory: 100MiB}
  cluster: {name: office}
tls:
  mode: existing
  existing: {nodeSecret: our-node, routerSecret: our-router}
networkPolicy: {enabled: true, monitoring: []}
