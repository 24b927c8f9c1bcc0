# Two replicas on this host's CPUs, with both Redis instances. docs/deploying.md explains it.
name: headshard

x-headshard: &headshard
  build: { context: .., dockerfile: deploy/cpu.Dockerfile }
  volumes: [models:/data]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  restart: unless-stopped
  # Longer than --shutdown-timeout.
  stop_grace_period: 40s

x-shared-environment: &shared-environment
  HEADSHARD_MODEL: ${HEADSHARD_MODEL:-demo}
  HEADSHARD_WORKER_SECRET: ${HEADSHARD_WORKER_SECRET:?set it to a long random text}
  HF_TOKEN: ${HF_TOKEN:-}

x-worker: &worker
  <<: *headshard
  shm_size: 1gb
  environment:
    <<: *shared-environment
    HEADSHARD_COORDINATOR: coordinator:50052
    HEADSHARD_LOCAL_RANKS: ${HEADSHARD_TENSOR_PARALLEL_SIZE:-1}
    HEADSHARD_THREADS: ${HEADSHARD_THREADS:-2}
    HEADSHARD_HEALTH_HOST: 0.0.0.0
    HEADSHARD_HEALTH_PORT: 8001
  healthcheck:
    test: [CMD, node, -e, "fetch('http://127.0.0.1:8001/health').then(({ ok }) => process.exit(ok ? 0 : 1))"]
    start_period: 1h

x-redis: &redis
  image: redis:7.2-alpine
  user: redis
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped

services:
  coordinator:
    <<: *headshard
    command: [coordinator, --host=0.0.0.0, --port=8000, --grpc-port=50051, --worker-port=50052]
    environment:
      <<: *shared-environment
      HEADSHARD_API_KEY: ${HEADSHARD_API_KEY:?set it to the key that clients must send}
      HEADSHARD_TENSOR_PARALLEL_SIZE: ${HEADSHARD_TENSOR_PARALLEL_SIZE:-1}
      HEADSHARD_QUEUE_REDIS_URL: redis://queue-redis:6379
      HEADSHARD_KV_REDIS_URL: redis://kv-redis:6379
    ports: ["127.0.0.1:8000:8000", "127.0.0.1:50051:50051"]
    depends_on: [queue-redis, kv-redis]
    healthcheck:
      test: [CMD, node, -e, "fetch('http://127.0.0.1:8000/health').then(({ ok }) => process.exit(ok ? 0 : 1))"]
      start_period: 1h

  worker-a:
    <<: *worker
    command: [worker, --group=a]

  worker-b:
    <<: *worker
    command: [worker, --group=b]

  queue-redis:
    <<: *redis
    command: >-
      redis-server --bind 0.0.0.0 --port 6379 --protected-mode no --save ""
      --dir /data --appendonly yes --appendfsync always --maxmemory-policy noeviction
    volumes: [queue:/data]

  kv-redis:
    <<: *redis
    command: >-
      redis-server --bind 0.0.0.0 --port 6379 --protected-mode no --save ""
      --maxmemory 1gb --maxmemory-policy allkeys-lru

  # These two start under `--profile monitoring`.
  prometheus:
    profiles: [monitoring]
    image: prom/prometheus:v3.5.0
    volumes: [./monitoring/prometheus.yaml:/etc/prometheus/prometheus.yml:ro]
    restart: unless-stopped

  grafana:
    profiles: [monitoring]
    image: grafana/grafana:12.1.0
    volumes:
      - ./monitoring/grafana-datasource.yaml:/etc/grafana/provisioning/datasources/headshard.yaml:ro
      - ./monitoring/grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/headshard.yaml:ro
      - ../helm/dashboards:/etc/headshard/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    restart: unless-stopped

volumes:
  models:
  queue:
