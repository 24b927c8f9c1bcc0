import { createHash, randomBytes, timingSafeEqual } from "node:crypto";
import { promisify } from "node:util";
import { Server, ServerCredentials, type ServerDuplexStream, type ServiceDefinition, status } from "@grpc/grpc-js";
import { packageRoot } from "../../common/installation.ts";
import type { Hello, JoinRequest, JoinResponse } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { loadContract } from "../../proto/load.ts";

/** Takes encoded messages, so that a plan is encoded once for all ranks. */
export type RankStream = ServerDuplexStream<JoinRequest, Buffer>;

export type EncodeMessage = (message: JoinResponse) => Buffer;

const HOST = "127.0.0.1";
const MAX_MESSAGE_BYTES = 256 * 2 ** 20;

const digestOf = (text: string): Buffer => createHash("sha256").update(text).digest();

/** Where local ranks dial in. Other users of the host can reach the port too, hence the secret. */
export class WorkerServer {
  readonly secret = randomBytes(32).toString("hex");
  private readonly server = new Server({
    "grpc.max_receive_message_length": MAX_MESSAGE_BYTES,
    "grpc.max_send_message_length": -1,
    "grpc.enable_channelz": 0,
  });

  /** Resolves to host:port. */
  async listen(): Promise<string> {
    const port = await promisify(this.server.bindAsync).call(
      this.server,
      `${HOST}:0`,
      ServerCredentials.createInsecure(),
    );
    return `${HOST}:${port}`;
  }

  /** Offers `accept` each stream that opens with the secret. */
  serve(accept: (hello: Hello, stream: RankStream) => boolean): EncodeMessage {
    const contract = loadContract(packageRoot, "headshard/worker/v1/worker.proto");
    const { Join } = contract["headshard.worker.v1.WorkerService"] as ServiceDefinition;
    const join = (stream: RankStream) => {
      stream.once("data", ({ hello }: JoinRequest) => {
        if (!hello || !timingSafeEqual(digestOf(hello.secret), digestOf(this.secret))) {
          stream.emit("error", {
            code: status.UNAUTHENTICATED,
            details: "a rank must first say hello with the secret",
          });
        } else if (!accept(hello, stream)) {
          stream.emit("error", { code: status.FAILED_PRECONDITION, details: `rank ${hello.rank} is not awaited` });
        }
      });
    };
    this.server.addService({ Join: { ...Join, responseSerialize: (bytes: Buffer) => bytes } }, { Join: join });
    return Join.responseSerialize;
  }

  close(): void {
    this.server.forceShutdown();
  }
}
