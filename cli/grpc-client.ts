// The exported client, in the terms of the command line's flags.
import {
  AuthenticationError,
  type ChatMessage,
  type ClientOptions,
  ConnectionError,
  type GenerateRequest,
  HeadshardClient,
  HeadshardError,
  type Usage,
} from "../client/index.js";
import { messageOf, UserError } from "../common/errors.ts";
import { readCredentials } from "./flags/access.ts";
import type { ConnectionFlags, SamplingFlags } from "./flags/client.ts";

export type Message = ChatMessage;
export type Input = { prompt: string } | { chat: { messages: Message[] } };
export type Connection = ClientOptions & { address: string };

export interface Reply {
  text: string;
  tokenIds: number[];
  /** Absent if the caller cut the reply short. */
  finishReason?: "stop" | "length";
  usage?: Usage;
}

export interface InferenceClient {
  /** Aborting `signal` ends the reply where it is. */
  generate(input: Input, flags: SamplingFlags, onText: (text: string) => void, signal?: AbortSignal): Promise<Reply>;
  modelName(): Promise<string>;
  close(): void;
}

export function chatInput(messages: Message[]): Input {
  return { chat: { messages } };
}

/** Turns a failed call into a message that names the flag to change. */
export function explain(error: unknown, { address, tls }: Connection): unknown {
  if (error instanceof ConnectionError) {
    if (/ECONNREFUSED|UNREACH|Name resolution failed/.test(error.message)) {
      return new UserError(
        `no gRPC server answers at ${address}: start one with \`headshard serve\`, or set --address`,
      );
    }
    const remedy = tls
      ? "check that it uses TLS, and --tls-ca-certs and --tls-certfile"
      : "if it uses TLS, give --tls or --tls-ca-certs";
    return new UserError(`${error.message}: ${remedy}`);
  }
  if (error instanceof AuthenticationError) return new UserError(`${address} needs the right --api-key`);
  return error instanceof HeadshardError ? new UserError(error.message) : error;
}

export function openClient(connection: Connection): HeadshardClient {
  try {
    return new HeadshardClient(connection);
  } catch (error) {
    throw new UserError(`--address is not valid: ${messageOf(error)}`);
  }
}

function toRequest(input: Input, flags: SamplingFlags): GenerateRequest {
  const { temperature, topK, topP, minP, repetitionPenalty, frequencyPenalty, presencePenalty } = flags;
  const seed = flags.seed === undefined ? undefined : BigInt(flags.seed);
  const sampling = { temperature, topK, topP, minP, repetitionPenalty, frequencyPenalty, presencePenalty, seed };
  const policies = { prefill: flags.prefillPolicy, decode: flags.decodePolicy, retention: flags.retentionPolicy };
  return { ...input, sampling, policies, maxTokens: flags.maxTokens, stop: flags.stop, ignoreEos: flags.ignoreEos };
}

export async function connect(flags: ConnectionFlags): Promise<InferenceClient> {
  const { apiKey, tls = flags.tls } = await readCredentials(flags);
  const connection = { address: flags.address, apiKey, tls };
  const client = openClient(connection);
  return {
    async generate(input, flags, onText, signal) {
      const reply: Reply = { text: "", tokenIds: [] };
      try {
        for await (const { choices, usage } of client.generateStream(toRequest(input, flags), { signal })) {
          const [{ text, tokenIds, finishReason }] = choices;
          reply.text += text;
          reply.tokenIds.push(...tokenIds);
          reply.finishReason = finishReason;
          reply.usage = usage;
          onText(text);
        }
      } catch (error) {
        if (!signal?.aborted) throw explain(error, connection);
      }
      return reply;
    },
    async modelName() {
      try {
        return (await client.getModelInfo()).name;
      } catch (error) {
        throw explain(error, connection);
      }
    },
    close: () => client.close(),
  };
}
