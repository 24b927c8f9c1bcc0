{{- if .Values.grafanaDashboard.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "headshard.metadata" (list . "dashboard" "dashboard") | nindent 2 }}
    {{- with .Values.grafanaDashboard.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
data:
  headshard.json: {{ .Files.Get "dashboards/headshard.json" | toJson }}
{{- end }}
