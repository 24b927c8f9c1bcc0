import { promisify } from "node:util";
import { type MethodDefinition, Server, ServerCredentials, type ServerDuplexStream, status } from "@grpc/grpc-js";
import type { Logger } from "pino";
import { addressOfPeer } from "../../common/grpc-security.js";
import { packageRoot } from "../../common/installation.ts";
import {
  HANDSHAKE_DEADLINE_MS,
  isProof,
  keepaliveOptions,
  type LinkCertificates,
  newNonce,
  proofOf,
} from "../../common/ranks/link.ts";
import type { Hello, JoinRequest, JoinResponse } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { loadJoinMethod } from "../../proto/join-method.ts";
import { joinHostPort, listenFailure } from "../ports.ts";

/** Takes encoded messages, so that a plan is encoded once for all ranks. */
export type RankStream = ServerDuplexStream<JoinRequest, Buffer>;

export interface WorkerAccess {
  host: string;
  /** 0 picks a free port. */
  port: number;
  secret: string;
  /** With it, both ends show certificates that its authority has signed. */
  tls?: LinkCertificates;
}

export interface Refusal {
  reason: string;
  /** Otherwise the worker waits and asks again. */
  lasts: boolean;
}

export interface Doorkeeper {
  /** Why a rank that has proved the secret cannot join, if it cannot. */
  refusalOf(hello: Hello): Refusal | undefined;
  admit(hello: Hello, stream: RankStream): void;
  groupNames(): string[];
}

const MAX_MESSAGE_BYTES = 256 * 2 ** 20;
/** For the reason of an ending to reach the ranks. */
const CLOSE_GRACE_MS = 1000;

/** Where ranks dial in. Even on loopback other users of the host can reach the port, hence the secret. */
export class WorkerServer {
  private readonly server: Server;
  private join?: MethodDefinition<JoinRequest, JoinResponse>;

  constructor(
    private readonly access: WorkerAccess,
    private readonly logger: Logger,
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
    const { host, port, tls } = this.access;
    const credentials = tls
      ? ServerCredentials.createSsl(
          Buffer.from(tls.ca),
          [{ private_key: Buffer.from(tls.key), cert_chain: Buffer.from(tls.cert) }],
          true,
        )
      : ServerCredentials.createInsecure();
    const bind = promisify(this.server.bindAsync.bind(this.server));
    const bound = await bind(joinHostPort(host, port), credentials).catch((error) => {
      this.server.forceShutdown();
      throw listenFailure(error, host, port, "--worker-port", "--worker-host");
    });
    return joinHostPort(host, bound);
  }

  serve(doorkeeper: Doorkeeper): void {
    this.server.addService(
      { Join: { ...this.method, responseSerialize: (bytes: Buffer) => bytes } },
      { Join: (stream: RankStream) => this.challenge(stream, doorkeeper) },
    );
  }

  encode(message: JoinResponse): Buffer {
    return this.method.responseSerialize(message);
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

  private get method(): MethodDefinition<JoinRequest, JoinResponse> {
    this.join ??= loadJoinMethod(packageRoot);
    return this.join;
  }

  private challenge(stream: RankStream, doorkeeper: Doorkeeper): void {
    const { secret } = this.access;
    const nonce = newNonce();
    const refuse = (code: status, details: string) => {
      stream.off("data", takeHello);
      // One that waits asks twice a second.
      const level = code === status.UNAVAILABLE ? "debug" : "warn";
      this.logger[level](`refused a worker at ${addressOfPeer(stream.getPeer())}: ${details}`);
      stream.emit("error", { code, details });
    };
    const takeHello = ({ hello }: JoinRequest) => {
      clearTimeout(deadline);
      const nonces = { coordinator: nonce, rank: hello?.nonce ?? nonce };
      if (!hello || !isProof(hello.proof, secret, "rank", nonces)) {
        return refuse(status.UNAUTHENTICATED, "its secret is not the coordinator's");
      }
      const refusal = doorkeeper.refusalOf(hello);
      if (refusal) return refuse(refusal.lasts ? status.FAILED_PRECONDITION : status.UNAVAILABLE, refusal.reason);
      const proof = proofOf(secret, "coordinator", nonces);
      stream.write(this.encode({ welcome: { proof, groups: doorkeeper.groupNames() } }));
      if (hello.survey) stream.end();
      else doorkeeper.admit(hello, stream);
    };
    const late = () => refuse(status.DEADLINE_EXCEEDED, "it did not answer the challenge");
    const deadline = setTimeout(late, HANDSHAKE_DEADLINE_MS).unref();
    stream.once("data", takeHello).on("cancelled", () => clearTimeout(deadline));
    stream.write(this.encode({ challenge: { nonce } }));
  }
}
