{{- $tls := .Values.tls.existingSecret -}}
apiVersion: v1
kind: Pod
metadata:
  {{- include "headshard.metadata" (list . "test" "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- include "headshard.podSettings" (list . (pick .Values.coordinator "nodeSelector" "tolerations")) | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: completion
      {{- include "headshard.containerSettings" . | nindent 6 }}
      command:
        - node
        - --input-type=module
        - --eval
        - |
          {{- .Files.Get "files/completion.js" | trim | nindent 10 }}
      env:
        - name: SERVER_URL
          value: {{ ternary "http" "https" (empty $tls) }}://{{ include "headshard.fullname" . }}.{{ .Release.Namespace }}.svc:{{ int .Values.service.port }}
        {{- if .Values.apiKey.enabled }}
        {{- include "headshard.secretEnv" (list . "API_KEY" "api-key" .Values.apiKey) | nindent 8 }}
        {{- end }}
        {{- if $tls }}
        - { name: SERVER_CERTIFICATE, valueFrom: { secretKeyRef: { name: {{ quote $tls }}, key: tls.crt } } }
        {{- end }}
      resources:
        requests: { cpu: 50m, memory: 64Mi }
        limits: { cpu: 1, memory: 256Mi }
