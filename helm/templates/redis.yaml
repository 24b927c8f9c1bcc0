{{- $v := .Values }}
{{- range $name, $redis := pick $v.redis "queue" "kv" }}
{{- if $redis.enabled }}
{{- $component := printf "%s-redis" $name }}
{{- $durable := eq $name "queue" }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "headshard.metadata" (list $ $component $component) | nindent 2 }}
spec:
  selector:
    {{- include "headshard.selectorLabels" (list $ $component) | nindent 4 }}
  ports:
    - { name: redis, port: 6379, targetPort: redis }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "headshard.metadata" (list $ $component $component) | nindent 2 }}
spec:
  replicas: 1
  serviceName: {{ include "headshard.fullname" $ }}-{{ $component }}
  selector:
    matchLabels:
      {{- include "headshard.selectorLabels" (list $ $component) | nindent 6 }}
  template:
    metadata:
      # Without the chart's version, so that an upgrade leaves Redis running.
      labels:
        {{- include "headshard.selectorLabels" (list $ $component) | nindent 8 }}
      annotations:
        {{- include "headshard.secretsChecksum" (list $v.redis.password) | nindent 8 }}
    spec:
      {{- include "headshard.podSettings" (list $ $v.redis) | nindent 6 }}
      containers:
        - name: redis
          image: {{ printf "%s:%s" $v.redis.image.repository $v.redis.image.tag | quote }}
          imagePullPolicy: {{ $v.redis.image.pullPolicy }}
          securityContext: {{ toJson $v.securityContext }}
          # The settings come from standard input, which keeps the password out of the process list.
          command:
            - sh
            - -c
            - |
              exec redis-server - <<END
              bind {{ $v.listenAddress }}
              port 6379
              requirepass "$REDIS_PASSWORD"
              save ""
              {{- if $durable }}
              dir /data
              appendonly yes
              appendfsync always
              maxmemory-policy noeviction
              {{- else }}
              maxmemory {{ $redis.maxmemory }}
              maxmemory-policy allkeys-lru
              {{- end }}
              END
          env:
            {{- include "headshard.secretEnv" (list $ "REDIS_PASSWORD" "redis-password" $v.redis.password) | nindent 12 }}
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe: { tcpSocket: { port: redis }, periodSeconds: 5 }
          livenessProbe: { tcpSocket: { port: redis }, periodSeconds: 10, failureThreshold: 6 }
          resources: {{ toJson ($redis.resources | default dict) }}
          {{- if $durable }}
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $redis.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources: { requests: { storage: {{ quote $redis.pvcStorage }} } }
          {{- end }}
{{- end }}
{{- end }}
