version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
  # Its names are vLLM's.
  ignore:
    - proto/vllm
breaking:
  use:
    - WIRE_JSON
