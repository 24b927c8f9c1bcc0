import {
  type CallOptions,
  type ChannelOptions,
  type Client,
  type ClientReadableStream,
  Metadata,
  makeClientConstructor,
  type ServiceDefinition,
  type ServiceError,
  status,
} from "@grpc/grpc-js";
import { messageOf, UserError } from "../common/errors.ts";
import { channelSecurity } from "../common/grpc-security.ts";
import { packageRoot } from "../common/installation.ts";
import { addressOfPeer } from "../common/ranks/link.ts";
import type { TlsMaterial } from "../common/tls-files.ts";
import type {
  ChatMessage,
  GenerateRequest,
  GenerateResponse,
  GetModelInfoResponse,
  Usage,
} from "../proto/generated/headshard/v1/inference.ts";
import { loadContract } from "../proto/load.ts";
import { type Credentials, readCredentials } from "./flags/access.ts";
import type { ConnectionFlags, SamplingFlags } from "./flags/client.ts";

export type Input = Pick<GenerateRequest, "prompt" | "chat">;
export type Message = ChatMessage;

export interface Reply {
  text: string;
  tokenIds: number[];
  /** Absent if the caller cut the reply short. */
  finishReason?: "stop" | "length";
  usage?: Usage | null;
}

export interface InferenceClient {
  /** Aborting `signal` ends the reply where it is. */
  generate(input: Input, flags: SamplingFlags, onText: (text: string) => void, signal?: AbortSignal): Promise<Reply>;
  modelName(): Promise<string>;
  close(): void;
}

interface Stub extends Client {
  GenerateStream(request: object, metadata: Metadata): ClientReadableStream<GenerateResponse>;
  GetModelInfo(
    request: object,
    metadata: Metadata,
    options: CallOptions,
    done: (error: ServiceError | null, info: GetModelInfoResponse) => void,
  ): void;
}

const SERVICE = "headshard.v1.InferenceService";

export function chatInput(messages: Message[]): Input {
  return { chat: { messages } };
}

export function explain(error: ServiceError, address: string, tls: TlsMaterial | undefined): UserError {
  if (error.code === status.UNAVAILABLE && /No connection established|Name resolution failed/.test(error.details)) {
    const cause = /Last error: (.*?)(?:\. Resolution note|$)/s.exec(error.details)?.[1];
    if (!cause || /ECONNREFUSED|UNREACH/.test(cause)) {
      return new UserError(
        `no gRPC server answers at ${address}: start one with \`headshard serve\`, or set --address`,
      );
    }
    const remedy = tls
      ? "check that it uses TLS, and --tls-ca-certs and --tls-certfile"
      : "if it uses TLS, give --tls or --tls-ca-certs";
    return new UserError(`no gRPC server answers at ${address} (${cause}): ${remedy}`);
  }
  if (error.code === status.UNAUTHENTICATED) return new UserError(`${address} needs the right --api-key`);
  return new UserError(error.details || `the call failed with ${status[error.code]}`);
}

function createStub(address: string, tls: TlsMaterial | undefined, options?: ChannelOptions): Stub {
  if (/^https?:\/\//.test(address)) {
    throw new UserError(`--address is the gRPC address, as host:port, and not a URL such as ${address}`);
  }
  const service = loadContract(packageRoot, "headshard/v1/inference.proto")[SERVICE] as ServiceDefinition;
  const Constructor = makeClientConstructor(service, SERVICE);
  try {
    const [security, naming] = channelSecurity(addressOfPeer(address), tls);
    return new Constructor(address, security, { ...options, ...naming }) as unknown as Stub;
  } catch (error) {
    throw new UserError(`--address ${address} is not valid: ${messageOf(error)}`);
  }
}

function toRequest(input: Input, flags: SamplingFlags): object {
  const { temperature, topK, topP, minP, repetitionPenalty, frequencyPenalty, presencePenalty, seed } = flags;
  const sampling = { temperature, topK, topP, minP, repetitionPenalty, frequencyPenalty, presencePenalty, seed };
  const policies = { prefill: flags.prefillPolicy, decode: flags.decodePolicy, retention: flags.retentionPolicy };
  return { ...input, sampling, policies, maxTokens: flags.maxTokens, stop: flags.stop, ignoreEos: flags.ignoreEos };
}

/** The stub, and the metadata that each of its calls needs. */
export function openChannel(address: string, { apiKey, tls }: Credentials, options?: ChannelOptions) {
  const metadata = new Metadata();
  if (apiKey) metadata.set("authorization", `Bearer ${apiKey}`);
  return { stub: createStub(address, tls, options), metadata };
}

export async function connect(flags: ConnectionFlags): Promise<InferenceClient> {
  const { address } = flags;
  const { apiKey, tls = flags.tls ? {} : undefined } = await readCredentials(flags);
  const { stub, metadata } = openChannel(address, { apiKey, tls });
  return {
    async generate(input, flags, onText, signal) {
      const call = stub.GenerateStream(toRequest(input, flags), metadata);
      signal?.addEventListener("abort", () => call.cancel(), { once: true });
      const reply: Reply = { text: "", tokenIds: [] };
      try {
        for await (const { choices, usage } of call as AsyncIterable<GenerateResponse>) {
          reply.usage = usage;
          for (const { text, tokenIds, finishReason } of choices) {
            reply.text += text;
            reply.tokenIds.push(...tokenIds);
            if (finishReason === "FINISH_REASON_STOP") reply.finishReason = "stop";
            if (finishReason === "FINISH_REASON_LENGTH") reply.finishReason = "length";
            onText(text);
          }
        }
      } catch (error) {
        if (!signal?.aborted) throw explain(error as ServiceError, address, tls);
      }
      return reply;
    },
    modelName: () =>
      new Promise((resolve, reject) => {
        stub.GetModelInfo({}, metadata, {}, (error, info) =>
          error ? reject(explain(error, address, tls)) : resolve(info.name),
        );
      }),
    close: () => stub.close(),
  };
}
