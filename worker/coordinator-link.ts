import { Client, type ClientDuplexStream, credentials } from "@grpc/grpc-js";
import type { ServiceDefinition } from "@grpc/proto-loader";
import { packageRoot } from "../common/installation.ts";
import type { JoinRequest, JoinResponse } from "../proto/generated/headshard/worker/v1/worker.ts";
import { loadContract } from "../proto/load.ts";

export type CoordinatorLink = ClientDuplexStream<JoinRequest, JoinResponse>;

export function dialCoordinator(address: string): CoordinatorLink {
  const contract = loadContract(packageRoot, "headshard/worker/v1/worker.proto");
  const { Join } = contract["headshard.worker.v1.WorkerService"] as ServiceDefinition;
  const client = new Client(address, credentials.createInsecure(), {
    "grpc.max_receive_message_length": -1,
    "grpc.enable_http_proxy": 0,
    // Both would keep a record of every message of a stream that lasts as long as the process.
    "grpc.enable_retries": 0,
    "grpc.enable_channelz": 0,
  });
  return client.makeBidiStreamRequest(Join.path, Join.requestSerialize, Join.responseDeserialize) as CoordinatorLink;
}
