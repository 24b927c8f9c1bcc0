import { join } from "node:path";
import type { MethodDefinition } from "@grpc/grpc-js";
import protobuf from "protobufjs";
import type { JoinRequest, JoinResponse } from "./generated/headshard/worker/v1/worker.ts";
import { MESSAGE_SHAPES } from "./shapes.ts";

function codecOf<Message extends object>(type: protobuf.Type) {
  return {
    serialize: (message: Message) => type.encode(type.fromObject(message)).finish() as Buffer,
    deserialize: (bytes: Buffer) => type.toObject(type.decode(bytes), MESSAGE_SHAPES) as Message,
  };
}

/** The call that links a rank to its coordinator. `loadContract` also builds descriptors, which slows a rank's start. */
export function loadJoinMethod(packageRoot: string): MethodDefinition<JoinRequest, JoinResponse> {
  const root = new protobuf.Root();
  root.resolvePath = (_importer, file) => join(packageRoot, "proto", file);
  root.loadSync("headshard/worker/v1/worker.proto");
  const request = codecOf<JoinRequest>(root.lookupType("headshard.worker.v1.JoinRequest"));
  const response = codecOf<JoinResponse>(root.lookupType("headshard.worker.v1.JoinResponse"));
  return {
    path: "/headshard.worker.v1.WorkerService/Join",
    requestStream: true,
    responseStream: true,
    requestSerialize: request.serialize,
    requestDeserialize: request.deserialize,
    responseSerialize: response.serialize,
    responseDeserialize: response.deserialize,
  };
}
