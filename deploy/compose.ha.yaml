# On top of compose.yaml: a second coordinator, and three members of etcd for the decision log. `deploy/cluster up --ha`
# starts them.

x-server: &server
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-log: &log
  UNANIM_DECISION_LOG: etcd://etcd1:2379,etcd2:2379,etcd3:2379/unanim

# It demands no password, and so is only on the private network.
x-etcd: &etcd
  <<: *server
  image: ${ETCD_IMAGE:-gcr.io/etcd-development/etcd:v3.5.21}
  command: [/usr/local/bin/etcd]
  networks: [private]
  healthcheck:
    test: [CMD, /usr/local/bin/etcdctl, endpoint, health]
    interval: 2s
    timeout: 10s
    retries: 5
    start_period: 5m

x-member: &member
  ETCD_DATA_DIR: /data/etcd
  ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
  ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
  ETCD_INITIAL_CLUSTER: etcd1=http://etcd1:2380,etcd2=http://etcd2:2380,etcd3=http://etcd3:2380

services:
  coordinator:
    environment:
      <<: *log
      UNANIM_ADVERTISE: coordinator:7400
  coordinator2:
    <<: *server
    image: ${UNANIM_IMAGE:-unanim:latest}
    stop_grace_period: 30s
    command:
      - coordinator
      - --resource=node1=unanim://node1:7400
      - --resource=node2=unanim://node2:7400
      - --resource=node3=unanim://node3:7400
    environment:
      <<: *log
      UNANIM_ADVERTISE: coordinator2:7400
      UNANIM_TOKEN_FILE: /secrets/token
      UNANIM_OPERATOR_TOKEN_FILE: /secrets/operator-token
    volumes: ["secrets:/secrets:ro"]
    networks: [default, private]
    ports: ["127.0.0.1:${UNANIM_PORT2:-7401}:7400"]
    healthcheck:
      test: [CMD, /unanim, status]
      interval: 2s
      timeout: 5s
      retries: 5
      start_period: 5m
  etcd1:
    <<: *etcd
    volumes: ["etcd1:/data"]
    environment:
      <<: *member
      ETCD_NAME: etcd1
      ETCD_ADVERTISE_CLIENT_URLS: http://etcd1:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: http://etcd1:2380
  etcd2:
    <<: *etcd
    volumes: ["etcd2:/data"]
    environment:
      <<: *member
      ETCD_NAME: etcd2
      ETCD_ADVERTISE_CLIENT_URLS: http://etcd2:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: http://etcd2:2380
  etcd3:
    <<: *etcd
    volumes: ["etcd3:/data"]
    environment:
      <<: *member
      ETCD_NAME: etcd3
      ETCD_ADVERTISE_CLIENT_URLS: http://etcd3:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: http://etcd3:2380

volumes:
  etcd1:
  etcd2:
  etcd3:
