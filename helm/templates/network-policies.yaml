{{- define "headshard.podsOf" -}}
{{ dict "matchLabels" (include "headshard.selectorLabels" . | fromYaml) | toJson }}
{{- end }}

{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "headshard.metadata" (list . "coordinator" "coordinator") | nindent 2 }}
spec:
  podSelector: {{ include "headshard.podsOf" (list . "coordinator") }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 8000 }, { port: 50051 }]
      {{- with .Values.networkPolicy.from }}
      from:
        - podSelector: {{ include "headshard.podsOf" (list $ "test") }}
        {{- toYaml . | nindent 8 }}
      {{- end }}
    - ports: [{ port: 50052 }]
      from:
        - podSelector: {{ include "headshard.podsOf" (list . "worker") }}
---
# Gloo and NCCL accept any peer, on ports that the system picks.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "headshard.metadata" (list . "workers" "worker") | nindent 2 }}
spec:
  podSelector: {{ include "headshard.podsOf" (list . "worker") }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {{ include "headshard.podsOf" (list . "worker") }}
{{- range $name, $clients := dict "queue" (list "coordinator") "kv" (list "coordinator" "worker") }}
{{- if (get $.Values.redis $name).enabled }}
{{- $component := printf "%s-redis" $name }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "headshard.metadata" (list $ $component $component) | nindent 2 }}
spec:
  podSelector: {{ include "headshard.podsOf" (list $ $component) }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 6379 }]
      from:
        {{- range $clients }}
        - podSelector: {{ include "headshard.podsOf" (list $ .) }}
        {{- end }}
{{- end }}
{{- end }}
{{- end }}
