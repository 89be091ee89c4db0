# Two routers and three nodes with mutual TLS, on a network that reaches nothing outside. `scripts/lab` drives it.

x-confined: &confined
  image: shardns:${LAB_NAME:-shardns-lab}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Names that Docker does not know go no further.
  dns: 127.0.0.1

x-member: &member
  <<: *confined
  stop_grace_period: 30s
  depends_on:
    certs: {condition: service_completed_successfully}

x-member-environment: &member-environment
  SHARDNS_BIND: 0.0.0.0
  # The alias that all nodes share.
  SHARDNS_JOIN: nodes:1055
  SHARDNS_THREADS: "1"
  SHARDNS_TLS_CA: /certs/ca.pem

x-node: &node
  <<: *member
  environment:
    <<: *member-environment
    SHARDNS_TLS_CERT: /certs/node.pem
    SHARDNS_TLS_KEY: /certs/node.key
    SHARDNS_UPSTREAMS: ${LAB_NET:-10.53.0}.53:5353
    SHARDNS_STATE_DIR: /var/lib/shardns

x-router: &router
  <<: *member
  image: shardns-router:${LAB_NAME:-shardns-lab}
  environment:
    <<: *member-environment
    SHARDNS_TLS_CERT: /certs/router.pem
    SHARDNS_TLS_KEY: /certs/router.key
  volumes: ["certs:/certs:ro"]

services:
  # Outside a lab, each host gets only its own pair, and none gets ca.key.
  certs:
    <<: *confined
    command: [certs, /var/lib/shardns]
    network_mode: none
    volumes: ["certs:/var/lib/shardns"]

  # It makes its answers up. Operator commands run in this container too.
  upstream:
    <<: *member
    container_name: ${LAB_NAME:-shardns-lab}-upstream
    command: [made-up-upstream, "0.0.0.0:5353"]
    # It has no handler for SIGTERM, and as process 1 no default one either.
    stop_signal: SIGKILL
    environment:
      SHARDNS_SERVER: nodes:1055
      SHARDNS_CERTS: /certs
    volumes: ["certs:/certs:ro"]
    networks:
      lab: {ipv4_address: "${LAB_NET:-10.53.0}.53"}

  router1:
    <<: *router
    container_name: ${LAB_NAME:-shardns-lab}-router1
    command: [--set, name=router1]
    networks:
      lab: {ipv4_address: "${LAB_NET:-10.53.0}.11"}

  router2:
    <<: *router
    container_name: ${LAB_NAME:-shardns-lab}-router2
    command: [--set, name=router2]
    networks:
      lab: {ipv4_address: "${LAB_NET:-10.53.0}.12"}

  node1:
    <<: *node
    container_name: ${LAB_NAME:-shardns-lab}-node1
    command: [node, --name, node1]
    volumes: ["certs:/certs:ro", "node1:/var/lib/shardns"]
    labels:
      shardns.address: &node1 "${LAB_NET:-10.53.0}.${LAB_NODE1:-21}"
    networks:
      lab: {ipv4_address: *node1, aliases: [nodes]}

  node2:
    <<: *node
    container_name: ${LAB_NAME:-shardns-lab}-node2
    command: [node, --name, node2]
    volumes: ["certs:/certs:ro", "node2:/var/lib/shardns"]
    labels:
      shardns.address: &node2 "${LAB_NET:-10.53.0}.${LAB_NODE2:-22}"
    networks:
      lab: {ipv4_address: *node2, aliases: [nodes]}

  node3:
    <<: *node
    container_name: ${LAB_NAME:-shardns-lab}-node3
    command: [node, --name, node3]
    volumes: ["certs:/certs:ro", "node3:/var/lib/shardns"]
    labels:
      shardns.address: &node3 "${LAB_NET:-10.53.0}.${LAB_NODE3:-23}"
    networks:
      lab: {ipv4_address: *node3, aliases: [nodes]}

networks:
  lab:
    name: ${LAB_NAME:-shardns-lab}
    internal: true
    ipam:
      config:
        - subnet: ${LAB_NET:-10.53.0}.0/24

volumes:
  certs:
  node1:
  node2:
  node3:
