# Two replicas behind nginx, on PostgreSQL. Keep both secrets, in a .env file for example:
#   JUICERX_API_KEY=... POSTGRES_PASSWORD=... docker compose -f docker/compose.replicas.yaml up --build
x-receiver: &receiver
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    JUICERX_API_KEY: ${JUICERX_API_KEY:?set JUICERX_API_KEY}
    JUICERX_STORE: postgresql://juicerx@postgres/juicerx
    PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  restart: unless-stopped
  depends_on:
    postgres:
      condition: service_healthy

services:
  receiver-1: *receiver
  receiver-2: *receiver

  nginx:
    image: nginx:1.28-alpine
    ports: ["127.0.0.1:8000:8080"]
    volumes: ["./nginx.conf:/etc/nginx/nginx.conf:ro"]
    restart: unless-stopped
    depends_on:
      receiver-1:
        condition: service_healthy
      receiver-2:
        condition: service_healthy

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: juicerx
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes: ["database:/var/lib/postgresql/data"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, juicerx]
      interval: 2s
      retries: 30

volumes:
  database:
