import { promisify } from "node:util";
import { Server, ServerCredentials, type ServerDuplexStream, type ServiceDefinition, status } from "@grpc/grpc-js";
import { packageRoot } from "../../common/installation.ts";
import { HANDSHAKE_DEADLINE_MS, isProof, keepaliveOptions, newNonce, proofOf } from "../../common/ranks/link.ts";
import type { Hello, JoinRequest, JoinResponse } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { loadContract } from "../../proto/load.ts";
import { joinHostPort, listenFailure } from "../ports.ts";

/** Takes encoded messages, so that a plan is encoded once for all ranks. */
export type RankStream = ServerDuplexStream<JoinRequest, Buffer>;

export type EncodeMessage = (message: JoinResponse) => Buffer;

export interface WorkerAccess {
  host: string;
  /** 0 picks a free port. */
  port: number;
  secret: string;
}

export interface Doorkeeper {
  isStopping(): boolean;
  /** Why a rank that has proved the secret cannot join, if it cannot. */
  refusalOf(hello: Hello): string | undefined;
  onAdmitted(hello: Hello, stream: RankStream): void;
  onRefused(reason: string, stream: RankStream): void;
}

const MAX_MESSAGE_BYTES = 256 * 2 ** 20;
/** For the reason of an ending to reach the ranks. */
const CLOSE_GRACE_MS = 1000;

/** Where ranks dial in. Even on loopback other users of the host can reach the port, hence the secret. */
export class WorkerServer {
  private readonly server: Server;

  constructor(
    private readonly access: WorkerAccess,
    silenceMs?: number,
  ) {
    this.server = new Server({
      "grpc.max_receive_message_length": MAX_MESSAGE_BYTES,
      "grpc.max_send_message_length": -1,
      "grpc.enable_channelz": 0,
      ...keepaliveOptions(silenceMs),
    });
  }

  /** Resolves to host:port. */
  async listen(): Promise<string> {
    const { host, port } = this.access;
    const bind = promisify(this.server.bindAsync.bind(this.server));
    const bound = await bind(joinHostPort(host, port), ServerCredentials.createInsecure()).catch((error) => {
      this.server.forceShutdown();
      throw listenFailure(error, host, port, "--worker-port", "--worker-host");
    });
    return joinHostPort(host, bound);
  }

  serve(doorkeeper: Doorkeeper): EncodeMessage {
    const contract = loadContract(packageRoot, "headshard/worker/v1/worker.proto");
    const { Join } = contract["headshard.worker.v1.WorkerService"] as ServiceDefinition;
    const encode: EncodeMessage = Join.responseSerialize;
    this.server.addService(
      { Join: { ...Join, responseSerialize: (bytes: Buffer) => bytes } },
      { Join: (stream: RankStream) => this.challenge(stream, doorkeeper, encode) },
    );
    return encode;
  }

  close(): Promise<void> {
    return new Promise((resolve) => {
      const finish = () => {
        clearTimeout(timer);
        this.server.forceShutdown();
        resolve();
      };
      const timer = setTimeout(finish, CLOSE_GRACE_MS);
      this.server.tryShutdown(finish);
    });
  }

  private challenge(stream: RankStream, doorkeeper: Doorkeeper, encode: EncodeMessage): void {
    const { secret } = this.access;
    const nonce = newNonce();
    const refuse = (code: status, details: string) => {
      stream.off("data", takeHello);
      doorkeeper.onRefused(details, stream);
      stream.emit("error", { code, details });
    };
    const takeHello = ({ hello }: JoinRequest) => {
      clearTimeout(deadline);
      const nonces = { coordinator: nonce, rank: hello?.nonce ?? nonce };
      if (!hello || !isProof(hello.proof, secret, "rank", nonces)) {
        return refuse(status.UNAUTHENTICATED, "its secret is not the coordinator's");
      }
      // With this status the worker waits for the next coordinator.
      if (doorkeeper.isStopping()) return refuse(status.UNAVAILABLE, "the coordinator is stopping");
      const refusal = doorkeeper.refusalOf(hello);
      if (refusal) return refuse(status.FAILED_PRECONDITION, refusal);
      stream.write(encode({ welcome: { proof: proofOf(secret, "coordinator", nonces) } }));
      doorkeeper.onAdmitted(hello, stream);
    };
    const late = () => refuse(status.DEADLINE_EXCEEDED, "it did not answer the challenge");
    const deadline = setTimeout(late, HANDSHAKE_DEADLINE_MS).unref();
    stream.once("data", takeHello).on("cancelled", () => clearTimeout(deadline));
    stream.write(encode({ challenge: { nonce } }));
  }
}
