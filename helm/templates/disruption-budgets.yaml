{{- if .Values.podDisruptionBudget.enabled }}
{{- range $suffix, $component := dict "coordinator" "coordinator" "workers" "worker" }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "headshard.metadata" (list $ $suffix $component) | nindent 2 }}
spec:
  maxUnavailable: {{ toJson $.Values.podDisruptionBudget.maxUnavailable }}
  # One eviction makes other pods unready, and those must not hold up the drain of their node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "headshard.selectorLabels" (list $ $component) | nindent 6 }}
{{- end }}
{{- end }}
