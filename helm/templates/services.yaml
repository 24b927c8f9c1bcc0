apiVersion: v1
kind: Service
metadata:
  {{- include "headshard.metadata" (list . "" "coordinator") | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "headshard.selectorLabels" (list . "coordinator") | nindent 4 }}
  ports:
    {{- $plain := empty .Values.tls.existingSecret }}
    - { name: http, port: {{ int .Values.service.port }}, targetPort: http, appProtocol: {{ ternary "http" "https" $plain }} }
    - { name: grpc, port: {{ int .Values.service.grpcPort }}, targetPort: grpc, appProtocol: {{ ternary "kubernetes.io/h2c" "https" $plain }} }
---
# Gives workers the address of every coordinator, since none is ready before a group joins it.
apiVersion: v1
kind: Service
metadata:
  {{- include "headshard.metadata" (list . "pool" "pool") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "headshard.selectorLabels" (list . "coordinator") | nindent 4 }}
    # In an upgrade to smaller groups, an old coordinator would keep a new group waiting for more ranks.
    {{- include "headshard.groupSizeLabel" . | nindent 4 }}
  ports:
    - { name: workers, port: 50052, targetPort: workers, appProtocol: tcp }
