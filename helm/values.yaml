# docs/deploying.md has examples.

image:
  # Required. Build it from deploy/cpu.Dockerfile or deploy/cuda.Dockerfile, and push it to your registry.
  repository: ""
  # By default, the chart's appVersion. May end in @sha256:DIGEST.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# demo, a hub id (org/name or org/name:QUANT), or a path such as /data/my-model on modelVolume.
modelURL: demo
# The branch, tag or commit of a hub model. Pin it if pods fetch copies of their own.
modelRevision: ""
# The model's name in the APIs and metrics. By default, modelURL.
servedModelName: ""

# Mounted at /data in every coordinator and worker; fetched models go there too.
# With neither existingClaim nor pvcStorage, each pod fetches its own copy at every start.
modelVolume:
  existingClaim: ""
  # Only for existingClaim.
  readOnly: false
  # The size of a claim that the chart makes, such as 200Gi.
  pvcStorage: ""
  storageClass: ""
  # ReadWriteOnce will do only if all pods run on one node.
  accessModes: [ReadWriteMany]

# Flags of `headshard coordinator`, which passes them on to the ranks. null leaves a flag's own default.
engine:
  # Ranks in each group.
  tensorParallelSize: 1
  maxModelLen: null
  maxNumSeqs: null
  maxNumQueuedReqs: null
  gpuMemoryUtilization: null
  # Any others, such as [--kv-cache-dtype=int8].
  extraArgs: []

coordinator:
  # Each needs a group of its own, so at most workers.replicaCount.
  replicaCount: 1
  # How long a stopping pod goes on taking requests, while the Service forgets it.
  preStopSeconds: 5
  # It listens once it has the model, so this bounds the download: an hour.
  startupProbe: { periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 720 }
  readinessProbe: { periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 2 }
  livenessProbe: { periodSeconds: 10, timeoutSeconds: 10, failureThreshold: 3 }
  resources:
    requests: { cpu: 250m, memory: 512Mi }
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []
  priorityClassName: ""

workers:
  # Groups, each a replica of the model. Ignored under keda.
  replicaCount: 1
  # Above 1, a group is spread over this many pods of a LeaderWorkerSet, whose controller must be installed.
  podsPerGroup: 1
  # cpu, or cuda for one GPU per rank, which the chart requests.
  device: cpu
  gpuResourceName: nvidia.com/gpu
  runtimeClassName: ""
  schedulerName: ""
  # The most that /dev/shm may hold. What it does hold counts as the pod's memory.
  shmSize: 20Gi
  # Flags of `headshard worker`.
  extraArgs: []
  # It listens before it fetches the model, so neither the download nor the load counts here.
  startupProbe: { periodSeconds: 2, timeoutSeconds: 5, failureThreshold: 60 }
  readinessProbe: { periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 2 }
  livenessProbe: { periodSeconds: 10, timeoutSeconds: 10, failureThreshold: 6 }
  # CPU ranks take their threads and KV pool from the limits, and from the whole node if there are none.
  resources:
    requests: { cpu: 1, memory: 1Gi }
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []
  priorityClassName: ""

# How long a stopping coordinator or worker may finish its requests. The pods' grace period follows it.
shutdownTimeoutSeconds: 30
logLevel: info
# "::" on an IPv6 cluster.
listenAddress: 0.0.0.0

service:
  type: ClusterIP
  port: 80
  grpcPort: 50051
  annotations: {}

# Each secret is a `value`, or a key of a Secret of your own. With neither, apiKey, workerSecret and redis.password
# are generated on install and kept on upgrade.
apiKey:
  enabled: true
  value: ""
  existingSecret: ""
  existingSecretKey: api-key
workerSecret:
  value: ""
  existingSecret: ""
  existingSecretKey: worker-secret
hfToken:
  value: ""
  existingSecret: ""
  existingSecretKey: hf-token

tls:
  # A Secret with tls.crt and tls.key: HTTP and gRPC then use TLS.
  existingSecret: ""
workerTls:
  # A Secret with tls.crt, tls.key and ca.crt: the link between coordinators and workers then uses mutual TLS.
  # The certificate is for both server and client use, and names FULLNAME-pool.NAMESPACE.svc.
  existingSecret: ""

redis:
  # Of the instances that the chart runs.
  image:
    repository: redis
    tag: 7.2-alpine
    pullPolicy: IfNotPresent
  # It goes into a URL, so use only letters, digits and ._~-
  password:
    value: ""
    existingSecret: ""
    existingSecretKey: redis-password
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # Holds the files and batches of /v1/batches. Enable the chart's, or give the URL of your own.
  queue:
    enabled: false
    externalUrl:
      value: ""
      existingSecret: ""
      existingSecretKey: queue-redis-url
    pvcStorage: 8Gi
    storageClass: ""
    resources:
      requests: { cpu: 100m, memory: 256Mi }
  # Holds cold KV pages and the shared prefix cache. Enable the chart's, or give the URL of your own.
  kv:
    enabled: false
    externalUrl:
      value: ""
      existingSecret: ""
      existingSecretKey: kv-redis-url
    # In Redis's units. Keep the memory request above it.
    maxmemory: 1gb
    resources:
      requests: { cpu: 100m, memory: 1280Mi }

podDisruptionBudget:
  enabled: true
  # Of the coordinators, and of the workers' pods.
  maxUnavailable: 1

networkPolicy:
  enabled: true
  # NetworkPolicy peers that may reach HTTP, gRPC and /metrics. Empty lets anyone.
  from: []

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
  # Under tls: how Prometheus checks the certificate, such as {serverName: llm.example.com}.
  tlsConfig: {}

# A ConfigMap for Grafana's sidecar.
grafanaDashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

# Scales the groups on waiting requests. Needs KEDA, and a Prometheus that scrapes the coordinators.
keda:
  enabled: false
  minReplicaCount: 1
  maxReplicaCount: 4
  # Such as http://prometheus-operated.monitoring.svc:9090
  prometheusAddress: ""
  # Waiting requests per group.
  threshold: 5
  # By default, this release's sum of vllm:num_requests_waiting, as serviceMonitor labels it.
  query: ""
  # Such as {name: my-trigger-authentication}, with authModes such as bearer.
  authenticationRef: {}
  authModes: ""
  # An empty queue does not show that a group is spare, and loading is slow, so groups leave one by one.
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 600
      policies: [{ type: Pods, value: 1, periodSeconds: 300 }]

# Of every pod and container. No pod calls the Kubernetes API.
serviceAccountName: ""
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 1000
  runAsGroup: 1000
  fsGroup: 1000
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }

nameOverride: ""
fullnameOverride: ""
