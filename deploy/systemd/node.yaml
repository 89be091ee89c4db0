# /etc/shardns/node.yaml. Replace the addresses with your own.
name: node1
bind: 0.0.0.0
join: [10.0.0.1, 10.0.0.2, 10.0.0.3]
upstreams: [192.0.2.53]
cache:
  max_memory: 1GiB
tls: {ca: ca.pem, cert: node.pem, key: node.key}
