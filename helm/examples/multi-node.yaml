# One replica on two nodes of eight GPUs, as a LeaderWorkerSet. The claim already holds the model.
modelURL: /data/deepseek-v3
servedModelName: deepseek-v3
modelVolume:
  existingClaim: models
  readOnly: true
engine:
  tensorParallelSize: 16
workers:
  podsPerGroup: 2
  device: cuda
  extraEnv:
    - { name: NCCL_SOCKET_IFNAME, value: eth0 }
  resources:
    requests: { cpu: 32, memory: 128Gi }
  tolerations:
    - { key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }
