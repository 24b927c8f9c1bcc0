# Two replicas of a 70B model, each a pod with four GPUs, behind two coordinators.
modelURL: meta-llama/Llama-3.3-70B-Instruct
hfToken:
  existingSecret: hugging-face
modelVolume:
  pvcStorage: 200Gi
engine:
  tensorParallelSize: 4
  maxModelLen: 32K
coordinator:
  replicaCount: 2
workers:
  replicaCount: 2
  device: cuda
  resources:
    requests: { cpu: 8, memory: 32Gi }
  tolerations:
    - { key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }
