# To add to any topology: batches, the shared KV tier, monitoring, autoscaling, and clients from one namespace only.
redis:
  queue:
    enabled: true
  kv:
    enabled: true
    maxmemory: 8gb
    resources:
      requests: { cpu: 1, memory: 10Gi }
serviceMonitor:
  enabled: true
  labels:
    release: kube-prometheus-stack
grafanaDashboard:
  enabled: true
keda:
  enabled: true
  minReplicaCount: 2
  maxReplicaCount: 8
  prometheusAddress: http://prometheus-operated.monitoring.svc:9090
networkPolicy:
  from:
    - namespaceSelector:
        matchLabels: { kubernetes.io/metadata.name: apps }
    - namespaceSelector:
        matchLabels: { kubernetes.io/metadata.name: monitoring }
