{{- $v := .Values }}
{{- $fullname := include "headshard.fullname" . -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "headshard.metadata" (list . "coordinator" "coordinator") | nindent 2 }}
spec:
  replicas: {{ int $v.coordinator.replicaCount }}
  progressDeadlineSeconds: 3600
  # An extra coordinator might get no group, and so never be ready.
  strategy:
    type: RollingUpdate
    rollingUpdate: { maxSurge: 0, maxUnavailable: 1 }
  selector:
    matchLabels:
      {{- include "headshard.selectorLabels" (list . "coordinator") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "headshard.labels" (list . "coordinator") | nindent 8 }}
        {{- include "headshard.groupSizeLabel" . | nindent 8 }}
        {{- with $v.coordinator.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        {{- include "headshard.secretsChecksum" (list $v.apiKey $v.workerSecret $v.hfToken $v.redis.password $v.redis.queue.externalUrl $v.redis.kv.externalUrl) | nindent 8 }}
        {{- with $v.coordinator.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "headshard.podSettings" (list . $v.coordinator) | nindent 6 }}
      terminationGracePeriodSeconds: {{ add $v.coordinator.preStopSeconds $v.shutdownTimeoutSeconds 10 }}
      containers:
        - name: coordinator
          {{- include "headshard.containerSettings" . | nindent 10 }}
          args:
            - coordinator
            - "--host={{ $v.listenAddress }}"
            - --port=8000
            - --grpc-port=50051
            - --worker-port=50052
            {{- include "headshard.commonArgs" . | trim | nindent 12 }}
            {{- include "headshard.flags" (dict
              "served-model-name" $v.servedModelName
              "tensor-parallel-size" $v.engine.tensorParallelSize
              "max-model-len" $v.engine.maxModelLen
              "max-num-seqs" $v.engine.maxNumSeqs
              "max-num-queued-reqs" $v.engine.maxNumQueuedReqs
              "gpu-memory-utilization" $v.engine.gpuMemoryUtilization) | trim | nindent 12 }}
            {{- if $v.tls.existingSecret }}
            - --ssl-certfile=/etc/headshard/tls/tls.crt
            - --ssl-keyfile=/etc/headshard/tls/tls.key
            {{- end }}
            {{- with $v.engine.extraArgs }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          env:
            {{- include "headshard.commonEnv" . | nindent 12 }}
            {{- if $v.apiKey.enabled }}
            {{- include "headshard.secretEnv" (list . "HEADSHARD_API_KEY" "api-key" $v.apiKey) | nindent 12 }}
            {{- end }}
            {{- if or $v.redis.queue.enabled $v.redis.kv.enabled }}
            {{- include "headshard.secretEnv" (list . "REDIS_PASSWORD" "redis-password" $v.redis.password) | nindent 12 }}
            {{- end }}
            {{- range $name, $redis := pick $v.redis "queue" "kv" }}
            {{- $variable := printf "HEADSHARD_%s_REDIS_URL" (upper $name) }}
            {{- if $redis.enabled }}
            - name: {{ $variable }}
              value: redis://:$(REDIS_PASSWORD)@{{ $fullname }}-{{ $name }}-redis.{{ $.Release.Namespace }}.svc:6379
            {{- else if include "headshard.isGiven" $redis.externalUrl }}
            {{- include "headshard.secretEnv" (list $ $variable (printf "%s-redis-url" $name) $redis.externalUrl) | nindent 12 }}
            {{- end }}
            {{- end }}
            {{- with $v.coordinator.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - { name: http, containerPort: 8000 }
            - { name: grpc, containerPort: 50051 }
            - { name: workers, containerPort: 50052 }
          {{- include "headshard.probes" (list $v.coordinator "http" (ternary "HTTP" "HTTPS" (empty $v.tls.existingSecret))) | trim | nindent 10 }}
          lifecycle:
            preStop:
              exec:
                command: [sleep, "{{ int $v.coordinator.preStopSeconds }}"]
          resources: {{ toJson ($v.coordinator.resources | default dict) }}
          volumeMounts:
            {{- include "headshard.commonMounts" . | nindent 12 }}
            {{- if $v.tls.existingSecret }}
            - { name: tls, mountPath: /etc/headshard/tls, readOnly: true }
            {{- end }}
            {{- with $v.coordinator.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        {{- include "headshard.commonVolumes" . | nindent 8 }}
        {{- with $v.tls.existingSecret }}
        - { name: tls, secret: { secretName: {{ quote . }} } }
        {{- end }}
        {{- with $v.coordinator.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
