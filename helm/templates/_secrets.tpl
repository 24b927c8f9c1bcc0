{{- define "headshard.isGiven" -}}
{{ if or .value .existingSecret }}true{{ end }}
{{- end }}

{{/* Takes (list $ VARIABLE KEY SECRET), where KEY is its key in the chart's own Secret. */}}
{{- define "headshard.secretEnv" -}}
{{- $secret := last . -}}
- name: {{ index . 1 }}
  valueFrom:
    secretKeyRef:
      name: {{ $secret.existingSecret | default (include "headshard.fullname" (first .)) | quote }}
      key: {{ ternary (index . 2) $secret.existingSecretKey (empty $secret.existingSecret) | quote }}
{{- end }}

{{/* Takes a list of secrets. A pod reads them once, so it must restart when a given value changes. */}}
{{- define "headshard.secretsChecksum" -}}
checksum/secrets: {{ toJson . | sha256sum | quote }}
{{- end }}
