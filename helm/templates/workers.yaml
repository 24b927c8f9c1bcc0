{{ include "headshard.workersKind" . }}
metadata:
  {{- include "headshard.metadata" (list . "workers" "worker") | nindent 2 }}
spec:
  {{- if not .Values.keda.enabled }}
  replicas: {{ int .Values.workers.replicaCount }}
  {{- end }}
  {{- /* A rollout starts no extra group: that would need spare GPUs, and wait for ever without them. */}}
  {{- if gt (int .Values.workers.podsPerGroup) 1 }}
  rolloutStrategy:
    type: RollingUpdate
    rollingUpdateConfiguration: { maxSurge: 0, maxUnavailable: 1 }
  # The leader is a worker like the others, and is ready only once they have joined.
  startupPolicy: LeaderCreated
  leaderWorkerTemplate:
    size: {{ int .Values.workers.podsPerGroup }}
    # Workers form their group again by themselves, and so keep the models that they fetched.
    restartPolicy: None
    workerTemplate:
      {{- include "headshard.workerPod" . | nindent 6 }}
  {{- else }}
  progressDeadlineSeconds: 3600
  strategy:
    type: RollingUpdate
    rollingUpdate: { maxSurge: 0, maxUnavailable: 1 }
  selector:
    matchLabels:
      {{- include "headshard.selectorLabels" (list . "worker") | nindent 6 }}
  template:
    {{- include "headshard.workerPod" . | nindent 4 }}
  {{- end }}
