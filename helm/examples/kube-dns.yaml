# shardns in front of kube-dns. Pods ask 10.96.0.53; the cluster's own names go on to kube-dns at 10.96.0.10.
# Replace both with addresses of your Service range, and the upstreams with your own resolvers.
clusterDNS: 10.96.0.10

node:
  priorityClassName: system-cluster-critical
router:
  priorityClassName: system-cluster-critical
  service:
    clusterIP: 10.96.0.53

config:
  upstreams: [192.0.2.53, 198.51.100.53]
  forward:
    # Services and pods come and go, so their names are held only briefly, also while kube-dns is down.
    - {zone: cluster.local, upstreams: [10.96.0.10], max_ttl: 5s, max_negative_ttl: 5s, max_stale: 5m}
    - {zone: in-addr.arpa, upstreams: [10.96.0.10], max_ttl: 30s, max_negative_ttl: 5s, max_stale: 5m}
    - {zone: ip6.arpa, upstreams: [10.96.0.10], max_ttl: 30s, max_negative_ttl: 5s, max_stale: 5m}

test:
  names: [example.com, kubernetes.default.svc.cluster.local]
