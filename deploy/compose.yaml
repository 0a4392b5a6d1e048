# A coordinator and three nodes. `deploy/cluster up` builds the image, makes the tokens and starts them.

x-server: &server
  image: ${UNANIM_IMAGE:-unanim:latest}
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    UNANIM_TOKEN_FILE: /secrets/token
    UNANIM_OPERATOR_TOKEN_FILE: /secrets/operator-token
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

# A server opens its port once it has recovered, which can take a while.
x-health: &health
  interval: 2s
  timeout: 5s
  retries: 5
  start_period: 5m

x-node: &node
  <<: *server
  command: [node]
  networks: [private]
  healthcheck:
    <<: *health
    test: [CMD, /unanim, sql, --node, "127.0.0.1:7400", --command, SHOW VARIABLES]

services:
  coordinator:
    <<: *server
    command:
      - coordinator
      - --resource=node1=unanim://node1:7400
      - --resource=node2=unanim://node2:7400
      - --resource=node3=unanim://node3:7400
    volumes: ["coordinator:/data", "secrets:/secrets:ro"]
    networks: [default, private]
    # There is no TLS, so only this machine may connect.
    ports: ["127.0.0.1:${UNANIM_PORT:-7400}:7400"]
    healthcheck:
      <<: *health
      test: [CMD, /unanim, status]
  node1:
    <<: *node
    volumes: ["node1:/data", "secrets:/secrets:ro"]
  node2:
    <<: *node
    volumes: ["node2:/data", "secrets:/secrets:ro"]
  node3:
    <<: *node
    volumes: ["node3:/data", "secrets:/secrets:ro"]
  # It runs once, and keeps the tokens that the volume has already.
  tokens:
    image: ${UNANIM_IMAGE:-unanim:latest}
    profiles: [setup]
    command: [token, /secrets/token, /secrets/operator-token]
    volumes: ["secrets:/secrets"]
    network_mode: none

networks:
  private:
    internal: true

volumes:
  coordinator:
  node1:
  node2:
  node3:
  secrets:
