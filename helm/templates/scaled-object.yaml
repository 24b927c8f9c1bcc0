{{- $keda := .Values.keda }}
{{- if $keda.enabled }}
{{- $fullname := include "headshard.fullname" . }}
{{- $waiting := printf "sum(vllm:num_requests_waiting{namespace=%q,service=%q})" .Release.Namespace $fullname }}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "headshard.metadata" (list . "workers" "worker") | nindent 2 }}
spec:
  scaleTargetRef:
    {{- include "headshard.workersKind" . | nindent 4 }}
    name: {{ $fullname }}-workers
  minReplicaCount: {{ int $keda.minReplicaCount }}
  maxReplicaCount: {{ int $keda.maxReplicaCount }}
  {{- with $keda.behavior }}
  advanced:
    horizontalPodAutoscalerConfig:
      behavior: {{ toJson . }}
  {{- end }}
  triggers:
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: {{ quote $keda.prometheusAddress }}
        query: {{ $keda.query | default $waiting | toJson }}
        threshold: {{ toJson $keda.threshold | quote }}
        {{- with $keda.authModes }}
        authModes: {{ quote . }}
        {{- end }}
      {{- with $keda.authenticationRef }}
      authenticationRef: {{ toJson . }}
      {{- end }}
{{- end }}
