{{/* Takes (list NAME VALUE). JSON keeps large numbers out of exponent form, and $$ stops Kubernetes from expanding text. */}}
{{- define "headshard.flag" -}}
{{- $value := last . -}}
{{ printf "--%s=%s" (first .) (ternary (toString $value) (toJson $value) (kindIs "string" $value)) | replace "$" "$$" | toJson }}
{{- end }}

{{/* Takes a dict of flags, and leaves out those that are not set. */}}
{{- define "headshard.flags" -}}
{{- range $name, $value := . }}
{{- if not (or (kindIs "invalid" $value) (eq (toString $value) "")) }}
- {{ include "headshard.flag" (list $name $value) }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes (list $ SECTION), where SECTION says where the pod may run. */}}
{{- define "headshard.podSettings" -}}
{{- $ := first . -}}
automountServiceAccountToken: false
# Variables of a Service named headshard would be read as flags.
enableServiceLinks: false
{{- $placement := pick (last .) "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" "priorityClassName" "runtimeClassName" "schedulerName" }}
{{- $shared := dict "securityContext" $.Values.podSecurityContext "serviceAccountName" $.Values.serviceAccountName "imagePullSecrets" $.Values.imagePullSecrets }}
{{- range $name, $value := merge $shared $placement }}
{{- if $value }}
{{ dict $name $value | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{- define "headshard.containerSettings" -}}
image: {{ include "headshard.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext: {{ toJson .Values.securityContext }}
{{- end }}

{{/* Takes (list SECTION PORT SCHEME). */}}
{{- define "headshard.probes" -}}
{{- range $probe, $path := dict "startupProbe" "/health/live" "readinessProbe" "/health" "livenessProbe" "/health/live" }}
{{ $probe }}:
  httpGet: { path: {{ $path }}, port: {{ index $ 1 }}, scheme: {{ last $ }} }
  {{- with get (first $) $probe }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
{{- end }}

{{/* The rest is what coordinators and workers have in common. */}}
{{- define "headshard.commonArgs" -}}
{{- $v := .Values }}
{{- include "headshard.flags" (dict "model" $v.modelURL "revision" $v.modelRevision "device" $v.workers.device "shutdown-timeout" $v.shutdownTimeoutSeconds "log-level" $v.logLevel) }}
{{- if $v.workerTls.existingSecret }}
- --worker-ssl-certfile=/etc/headshard/worker-tls/tls.crt
- --worker-ssl-keyfile=/etc/headshard/worker-tls/tls.key
- --worker-ssl-ca-certs=/etc/headshard/worker-tls/ca.crt
{{- end }}
{{- end }}

{{- define "headshard.commonEnv" -}}
- { name: HEADSHARD_CACHE_DIR, value: /data }
{{ include "headshard.secretEnv" (list . "HEADSHARD_WORKER_SECRET" "worker-secret" .Values.workerSecret) }}
{{- if include "headshard.isGiven" .Values.hfToken }}
{{ include "headshard.secretEnv" (list . "HF_TOKEN" "hf-token" .Values.hfToken) }}
{{- end }}
{{- end }}

{{- define "headshard.commonMounts" -}}
- { name: data, mountPath: /data, readOnly: {{ .Values.modelVolume.readOnly }} }
- { name: tmp, mountPath: /tmp }
{{- if .Values.workerTls.existingSecret }}
- { name: worker-tls, mountPath: /etc/headshard/worker-tls, readOnly: true }
{{- end }}
{{- end }}

{{- define "headshard.commonVolumes" -}}
{{- $volume := .Values.modelVolume -}}
- name: data
  {{- if or $volume.existingClaim $volume.pvcStorage }}
  persistentVolumeClaim:
    claimName: {{ $volume.existingClaim | default (printf "%s-models" (include "headshard.fullname" .)) | quote }}
    readOnly: {{ $volume.readOnly }}
  {{- else }}
  emptyDir: {}
  {{- end }}
- { name: tmp, emptyDir: {} }
{{- with .Values.workerTls.existingSecret }}
- { name: worker-tls, secret: { secretName: {{ quote . }} } }
{{- end }}
{{- end }}
