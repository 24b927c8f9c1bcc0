{{- /* Renders nothing: refuses the combinations of values that the schema cannot explain. */}}
{{- $v := .Values }}
{{- if not $v.image.repository }}
{{- fail "set image.repository: build deploy/cpu.Dockerfile or deploy/cuda.Dockerfile, and push it to your registry" }}
{{- end }}
{{- if not (regexMatch "^[a-z]" (include "headshard.fullname" .)) }}
{{- fail "a Service's name must start with a letter: rename the release, or set fullnameOverride" }}
{{- end }}

{{- if mod $v.engine.tensorParallelSize $v.workers.podsPerGroup }}
{{- fail (printf "engine.tensorParallelSize (%d) must be a multiple of workers.podsPerGroup (%d)" (int $v.engine.tensorParallelSize) (int $v.workers.podsPerGroup)) }}
{{- end }}
{{- if hasKey (($v.workers.resources).limits | default dict) $v.workers.gpuResourceName }}
{{- fail "leave GPUs out of workers.resources: set workers.device to cuda, and each rank gets one" }}
{{- end }}

{{- $groups := int (ternary $v.keda.minReplicaCount $v.workers.replicaCount $v.keda.enabled) }}
{{- if lt $groups (int $v.coordinator.replicaCount) }}
{{- fail (printf "%s (%d) must be at least coordinator.replicaCount (%d): a coordinator with no group is never ready" (ternary "keda.minReplicaCount" "workers.replicaCount" $v.keda.enabled) $groups (int $v.coordinator.replicaCount)) }}
{{- end }}

{{- if $v.keda.enabled }}
{{- if lt (int $v.keda.maxReplicaCount) $groups }}
{{- fail "keda.maxReplicaCount must be at least keda.minReplicaCount" }}
{{- else if not $v.keda.prometheusAddress }}
{{- fail "set keda.prometheusAddress to the Prometheus that scrapes the coordinators" }}
{{- else if not (or $v.serviceMonitor.enabled $v.keda.query) }}
{{- fail "keda needs serviceMonitor.enabled, or a keda.query that fits the labels of your own scraping" }}
{{- end }}
{{- end }}

{{- if and $v.modelVolume.existingClaim $v.modelVolume.pvcStorage }}
{{- fail "set modelVolume.existingClaim or modelVolume.pvcStorage, not both" }}
{{- else if and $v.modelVolume.readOnly (not $v.modelVolume.existingClaim) }}
{{- fail "modelVolume.readOnly needs a modelVolume.existingClaim that holds the model" }}
{{- end }}

{{- range $name, $redis := pick $v.redis "queue" "kv" }}
{{- if and $redis.enabled (include "headshard.isGiven" $redis.externalUrl) }}
{{- fail (printf "redis.%s.enabled runs a Redis in the release: turn it off to use redis.%s.externalUrl" $name $name) }}
{{- end }}
{{- end }}

{{- if and (not $v.apiKey.enabled) (include "headshard.isGiven" $v.apiKey) }}
{{- fail "apiKey is given, but apiKey.enabled is false: the server would take requests from anyone" }}
{{- end }}
{{- range $name, $secret := dict "apiKey" $v.apiKey "workerSecret" $v.workerSecret "hfToken" $v.hfToken "redis.password" $v.redis.password "redis.queue.externalUrl" $v.redis.queue.externalUrl "redis.kv.externalUrl" $v.redis.kv.externalUrl }}
{{- if and $secret.value $secret.existingSecret }}
{{- fail (printf "set %s.value or %s.existingSecret, not both" $name $name) }}
{{- end }}
{{- end }}

{{- /* As arguments, these would show a secret, or leave the probes, Services and GPU requests wrong. */}}
{{- $valueOf := dict "api-key" "apiKey" "worker-secret" "workerSecret" "kv-redis-url" "redis.kv.externalUrl" "queue-redis-url" "redis.queue.externalUrl" }}
{{- $valueOf = merge $valueOf (dict "tp" "engine.tensorParallelSize" "tensor-parallel-size" "engine.tensorParallelSize" "local-ranks" "workers.podsPerGroup" "dp" "workers.replicaCount" "data-parallel-size" "workers.replicaCount") }}
{{- $valueOf = merge $valueOf (dict "model" "modelURL" "revision" "modelRevision" "device" "workers.device" "shutdown-timeout" "shutdownTimeoutSeconds") }}
{{- $valueOf = merge $valueOf (dict "host" "listenAddress" "port" "service.port" "grpc-port" "service.grpcPort" "ssl-certfile" "tls.existingSecret" "ssl-keyfile" "tls.existingSecret") }}
{{- $chartSets := list "worker-host" "worker-port" "coordinator" "coordinator-pool" "group" "health-host" "health-port" }}
{{- range concat $v.engine.extraArgs $v.workers.extraArgs }}
{{- $flag := regexFind "^--?[\\w-]+" . }}
{{- $name := $flag | replace "_" "-" | trimAll "-" }}
{{- if has $name $chartSets }}
{{- fail (printf "extraArgs may not hold %s: the chart's Services, probes and groups depend on its own" $flag) }}
{{- end }}
{{- with get $valueOf $name }}
{{- fail (printf "extraArgs may not hold %s: set %s instead" $flag .) }}
{{- end }}
{{- end }}
