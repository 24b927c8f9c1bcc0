"""Calls vllm.Inference with messages that protobuf's own library builds from the server's reflection."""

import os
import sys

import grpc
from google.protobuf import descriptor_pool, json_format, message_factory
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

key = [("authorization", f"Bearer {os.environ['HEADSHARD_API_KEY']}")]
pool = descriptor_pool.DescriptorPool()
with grpc.insecure_channel(sys.argv[1]) as channel:
    question = reflection_pb2.ServerReflectionRequest(file_containing_symbol="vllm.Inference")
    (answer,) = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(iter([question]), metadata=key)
    # A file comes before those that it imports.
    for file in reversed(answer.file_descriptor_response.file_descriptor_proto):
        pool.AddSerializedFile(file)
    method = pool.FindMethodByName("vllm.Inference.Generate")
    Request, Response = map(message_factory.GetMessageClass, (method.input_type, method.output_type))
    generate = channel.unary_unary("/vllm.Inference/Generate", Request.SerializeToString, Response.FromString)
    print(json_format.MessageToJson(generate(json_format.Parse(sys.argv[2], Request()), metadata=key)))
