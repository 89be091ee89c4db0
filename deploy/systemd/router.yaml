# /etc/shardns/router.yaml. Replace the addresses with your own.
# Addresses, not names, since this host may look names up through this very router.
join: [10.0.0.1, 10.0.0.2, 10.0.0.3]
listen:
  # Loopback, and the address that clients ask.
  dns: ["127.0.0.1:53", "192.168.1.1:53"]
  # The defaults would collide with those of a node on the same host.
  batch: off
  http: 127.0.0.1:9154
tls: {ca: ca.pem, cert: router.pem, key: router.key}
hot_answers:
  # The router needs about 32 MiB beyond this, and limits.batch_memory at worst.
  max_memory: 32MiB
# Resolvers to ask while no node is in reach. The nodes' filters do not apply to their answers.
# fallback: {upstreams: [192.168.1.254]}
