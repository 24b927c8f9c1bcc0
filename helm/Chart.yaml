apiVersion: v2
name: headshard
description: An LLM server that shards attention heads and their KV cache across worker processes
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
keywords: [llm, inference, openai-api, grpc]
