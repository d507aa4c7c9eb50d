# One receiver, and a simulator that streams to it:
#   JUICERX_API_KEY=$(openssl rand -hex 16) docker compose -f docker/compose.yaml up --build
x-juicerx: &juicerx
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    JUICERX_API_KEY: ${JUICERX_API_KEY:?set JUICERX_API_KEY}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

services:
  receiver:
    <<: *juicerx
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["state:/data"]
    restart: unless-stopped

  simulator:
    <<: *juicerx
    command: [simulate, --url, "http://receiver:8000", --cell, simulated, --traffic, sporadic, --blocks, "20000"]
    healthcheck:
      disable: true
    depends_on:
      receiver:
        condition: service_healthy

volumes:
  state:
