# 1. Put your domain into compose.toml.
# 2. echo "POSTGRES_PASSWORD=$(openssl rand -hex 24)" > .env
# 3. docker compose up -d
# 4. docker compose exec mir-keyd mir-keyd token create myapp
services:
  mir-keyd:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 30s
    environment:
      MIR_KEYD_DATABASE: postgres://mir@postgres/mir?sslmode=disable
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    ports:
      - "443:8443"
      - "127.0.0.1:8471:8471"
    volumes:
      - ./compose.toml:/etc/mir-keyd/mir-keyd.toml:ro
      - master-key:/var/lib/mir-keyd
    depends_on:
      postgres:
        condition: service_healthy

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: mir
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, mir]
      interval: 2s
      retries: 30

volumes:
  master-key:
  database:
