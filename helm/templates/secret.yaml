{{- $v := .Values }}
{{- $secrets := dict "worker-secret" $v.workerSecret }}
{{- if $v.apiKey.enabled }}
{{- $_ := set $secrets "api-key" $v.apiKey }}
{{- end }}
{{- if or $v.redis.queue.enabled $v.redis.kv.enabled }}
{{- $_ := set $secrets "redis-password" $v.redis.password }}
{{- end }}
{{- range $key, $secret := dict "hf-token" $v.hfToken "queue-redis-url" $v.redis.queue.externalUrl "kv-redis-url" $v.redis.kv.externalUrl }}
{{- if $secret.value }}
{{- $_ := set $secrets $key $secret }}
{{- end }}
{{- end }}

{{- $installed := (lookup "v1" "Secret" .Release.Namespace (include "headshard.fullname" .)).data | default dict }}
{{- $data := dict }}
{{- range $key, $secret := $secrets }}
{{- if not $secret.existingSecret }}
{{- $_ := set $data $key (b64enc $secret.value | default (get $installed $key) | default (randAlphaNum 48 | b64enc)) }}
{{- end }}
{{- end }}

{{- if $data }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "headshard.metadata" (list . "" "secrets") | nindent 2 }}
type: Opaque
data:
  {{- toYaml $data | nindent 2 }}
{{- end }}
