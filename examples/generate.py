"""Streams a reply over gRPC. Needs `pip install grpcio grpcio-tools`.

python examples/generate.py 127.0.0.1:50051 "Tell me about owls."
"""

import os
import sys
from pathlib import Path

import grpc

# grpcio-tools compiles the contract as it is imported, from a folder on the path.
sys.path.append(str(Path(__file__).resolve().parents[1] / "proto"))
messages, services = grpc.protos_and_services("headshard/v1/inference.proto")

address, question = sys.argv[1:]
key = os.environ.get("HEADSHARD_API_KEY")
request = messages.GenerateRequest(
    chat={"messages": [{"role": "user", "content": question}]}, max_tokens=40, sampling={"temperature": 0}
)
with grpc.insecure_channel(address) as channel:
    stub = services.InferenceServiceStub(channel)
    for piece in stub.GenerateStream(request, metadata=[("authorization", f"Bearer {key}")] if key else []):
        print(piece.choices[0].text, end="", flush=True)
print(f"\n{piece.usage.completion_tokens} tokens")
