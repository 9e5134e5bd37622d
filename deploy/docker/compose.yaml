# A lab: a broker, one simulated home, its daemon and an aggregator. In this folder:
#   export HEMS_TOKEN=$(openssl rand -hex 16); docker compose up --build
# The home's page is then on 127.0.0.1:8080 and the aggregator's on 127.0.0.1:8081.
name: hems-lab

x-hems: &hems
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  # All share the broker's loopback, so the open broker and the Modbus ports are out of anyone's reach.
  network_mode: service:broker
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  broker:
    image: eclipse-mosquitto:2
    # With no config it admits anyone, on loopback only.
    command: [mosquitto]
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]

  devices:
    <<: *hems
    command: [sim, --inverter, sunspec-704, --meter, sunspec, --port, "5020"]

  home:
    <<: *hems
    command: [run, --config, /etc/hems/home.toml]
    volumes: ["./home.toml:/etc/hems/home.toml:ro", "home:/var/lib/hems"]
    secrets: [token]
    # Stopped before the devices, and with time to hand the battery back.
    depends_on: [devices]
    stop_grace_period: 200s

  aggregator:
    <<: *hems
    command: [aggregator, --config, /etc/hems/aggregator.toml]
    volumes: ["./aggregator.toml:/etc/hems/aggregator.toml:ro"]
    secrets: [token]

secrets:
  token:
    environment: HEMS_TOKEN

volumes:
  home:
