{{- define "headshard.name" -}}
{{ .Values.nameOverride | default .Chart.Name }}
{{- end }}

{{/* At most 40 characters: suffixes follow, and the name of a StatefulSet may have only 52. */}}
{{- define "headshard.fullname" -}}
{{- $name := include "headshard.name" . }}
{{- $full := ternary .Release.Name (printf "%s-%s" .Release.Name $name) (contains $name .Release.Name) }}
{{- $full = .Values.fullnameOverride | default $full | replace "." "-" }}
{{- if gt (len $full) 40 }}
{{- $full = printf "%s-%s" (trunc 33 $full | trimSuffix "-") (sha256sum $full | trunc 6) }}
{{- end }}
{{- $full }}
{{- end }}

{{/* These two take (list $ COMPONENT). */}}
{{- define "headshard.selectorLabels" -}}
{{- $ := first . -}}
app.kubernetes.io/name: {{ include "headshard.name" $ | quote }}
app.kubernetes.io/instance: {{ $.Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "headshard.labels" -}}
{{- $ := first . -}}
{{ include "headshard.selectorLabels" . }}
app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $.Release.Service }}
helm.sh/chart: {{ printf "%s-%s" $.Chart.Name $.Chart.Version | replace "+" "_" | trunc 63 | quote }}
{{- end }}

{{/* Takes (list $ SUFFIX COMPONENT). */}}
{{- define "headshard.metadata" -}}
{{- $ := first . -}}
name: {{ list (include "headshard.fullname" $) (index . 1) | compact | join "-" | quote }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "headshard.labels" (list $ (last .)) | nindent 2 }}
{{- end }}

{{- define "headshard.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "headshard.groupSizeLabel" -}}
headshard/tensor-parallel-size: "{{ int .Values.engine.tensorParallelSize }}"
{{- end }}
