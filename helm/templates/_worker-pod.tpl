{{- define "headshard.workerPod" -}}
{{- $v := .Values }}
{{- $fullname := include "headshard.fullname" . }}
{{- $spread := gt (int $v.workers.podsPerGroup) 1 }}
{{- $ranks := div $v.engine.tensorParallelSize $v.workers.podsPerGroup }}
{{- $resources := deepCopy ($v.workers.resources | default dict) }}
{{- if eq $v.workers.device "cuda" }}
{{- $resources = merge $resources (dict "limits" (dict $v.workers.gpuResourceName $ranks)) }}
{{- end -}}
metadata:
  labels:
    {{- include "headshard.labels" (list . "worker") | nindent 4 }}
    {{- with $v.workers.podLabels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  annotations:
    {{- include "headshard.secretsChecksum" (list $v.workerSecret $v.hfToken) | nindent 4 }}
    {{- with $v.workers.podAnnotations }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  {{- include "headshard.podSettings" (list . $v.workers) | nindent 2 }}
  terminationGracePeriodSeconds: {{ add $v.shutdownTimeoutSeconds 10 }}
  containers:
    - name: worker
      {{- include "headshard.containerSettings" . | nindent 6 }}
      args:
        - worker
        - --coordinator-pool={{ $fullname }}-pool.{{ .Release.Namespace }}.svc:50052
        - --local-ranks={{ $ranks }}
        {{- if $spread }}
        - --group={{ $fullname }}-workers-$(GROUP_INDEX)
        - --collective-address=$(POD_IP)
        {{- else }}
        - --group=$(POD_NAME)
        {{- end }}
        - "--health-host={{ $v.listenAddress }}"
        - --health-port=8001
        {{- include "headshard.commonArgs" . | trim | nindent 8 }}
        {{- with $v.workers.extraArgs }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      env:
        {{- if $spread }}
        - name: GROUP_INDEX
          valueFrom:
            fieldRef:
              fieldPath: metadata.labels['leaderworkerset.sigs.k8s.io/group-index']
        - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
        {{- else }}
        - { name: POD_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
        {{- end }}
        {{- include "headshard.commonEnv" . | nindent 8 }}
        {{- with $v.workers.extraEnv }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      ports:
        - { name: health, containerPort: 8001, protocol: TCP }
      {{- include "headshard.probes" (list $v.workers "health" "HTTP") | trim | nindent 6 }}
      resources: {{ toJson $resources }}
      volumeMounts:
        {{- include "headshard.commonMounts" . | nindent 8 }}
        - { name: shm, mountPath: /dev/shm }
        {{- with $v.workers.extraVolumeMounts }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumes:
    {{- include "headshard.commonVolumes" . | nindent 4 }}
    - { name: shm, emptyDir: { medium: Memory, sizeLimit: {{ quote $v.workers.shmSize }} } }
    {{- with $v.workers.extraVolumes }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}

{{- define "headshard.workersKind" -}}
{{- if gt (int .Values.workers.podsPerGroup) 1 -}}
apiVersion: leaderworkerset.x-k8s.io/v1
kind: LeaderWorkerSet
{{- else -}}
apiVersion: apps/v1
kind: Deployment
{{- end }}
{{- end }}
