{{- if .Values.modelVolume.pvcStorage }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "headshard.metadata" (list . "models" "models") | nindent 2 }}
spec:
  accessModes: {{ toJson .Values.modelVolume.accessModes }}
  {{- with .Values.modelVolume.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources: { requests: { storage: {{ quote .Values.modelVolume.pvcStorage }} } }
{{- end }}
