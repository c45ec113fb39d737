# Four simulated cavities and their diagnostics IOC. See docs/how-to/deploy.md.
#     docker compose up
#     EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST="127.0.0.1:5064 127.0.0.1:5066" caget LLRF:CAV01:FAULT

x-service: &service
  image: llrfdiag:local
  restart: unless-stopped
  stop_grace_period: 3s
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

x-environment: &environment
  EPICS_CA_AUTO_ADDR_LIST: "NO"
  EPICS_CA_ADDR_LIST: sim:5066
  EPICS_CAS_AUTO_BEACON_ADDR_LIST: "NO"
  EPICS_CAS_BEACON_ADDR_LIST: 127.0.0.1
  # All of the container's own interfaces; `ports` decides who can reach them.
  EPICS_CAS_INTF_ADDR_LIST: 0.0.0.0

x-health: &health
  interval: 10s
  timeout: 9s
  retries: 2
  start_period: 30s

services:
  sim:
    <<: *service
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.14-slim}
    pull_policy: build
    command: [sim, --linac, config.yaml, --compare, "LLRF:"]
    environment:
      <<: *environment
      # Its own port too, so that a client in this container finds the PVs of both services.
      EPICS_CA_ADDR_LIST: ioc:5064 127.0.0.1:5066
    # A search reply names the server's own port, so each is published under the same number.
    ports: ["127.0.0.1:5066:5066/tcp", "127.0.0.1:5066:5066/udp"]
    healthcheck:
      <<: *health
      test: [CMD, pulses-advance, --port, "5066", "SIM:CAV01:PULSES"]

  ioc:
    <<: *service
    pull_policy: never
    depends_on: [sim]
    command: [run, config.yaml]
    environment: *environment
    ports: ["127.0.0.1:5064:5064/tcp", "127.0.0.1:5064:5064/udp"]
    volumes: ["state:/srv/llrfdiag/state"]
    healthcheck:
      <<: *health
      test: [CMD, pulses-advance, "LLRF:CAV01:PULSES", "LLRF:CAV02:PULSES",
             "LLRF:CAV03:PULSES", "LLRF:CAV04:PULSES"]

volumes:
  state:
