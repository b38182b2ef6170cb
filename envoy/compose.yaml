# Envoy on 127.0.0.1:10000, two Tokenwell replicas and one Redis, with the example limits:
#
#   docker compose -f envoy/compose.yaml up --build
#   curl -i -H 'x-user: ada' 127.0.0.1:10000/
#   docker compose -f envoy/compose.yaml port tokenwell 6070    # where a status page is
name: tokenwell

services:
  envoy:
    image: envoyproxy/envoy:v1.40.0
    command: [envoy, -c, /etc/envoy/envoy.yaml]
    volumes: [./compose-envoy.yaml:/etc/envoy/envoy.yaml:ro]
    ports: ["127.0.0.1:10000:10000"]
    depends_on:
      tokenwell: { condition: service_healthy }

  tokenwell:
    build: ..
    command: [tokenwell, serve]
    environment:
      TOKENWELL_HOST: 0.0.0.0
      TOKENWELL_CONFIG: /etc/tokenwell/limits
      TOKENWELL_STORE: redis://redis:6379
    volumes: [./limits:/etc/tokenwell/limits:ro]
    ports: ["127.0.0.1::6070"]
    read_only: true
    deploy: { replicas: 2 }
    healthcheck:
      test:
        [CMD, node, -e, "fetch('http://127.0.0.1:8080/healthcheck').then((r) => process.exit(r.ok ? 0 : 1))"]
      interval: 5s
    depends_on:
      redis: { condition: service_healthy }

  redis:
    image: redis:7
    command: [redis-server, --save, ""]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
