import type { IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";
import { messageOf, UserError } from "../../common/errors.ts";
import { reasonIn, send, timeStream } from "../bench/client.ts";
import type { Timing } from "../bench/server.ts";
import type { Credentials } from "../flags/access.ts";
import type { Specs } from "./policies.ts";

/** A 400: the server will not take this request, but can take others. */
export class Refusal extends UserError {}

export interface KvUsage {
  dense_bytes: number;
  held_bytes: number;
  prefill_read_fraction: number;
  decode_read_fraction: number;
}

export interface Reply {
  text: string;
  tokens: number[];
  kv: KvUsage;
}

export interface Prediction {
  /** Of the token that really came next. */
  logprob: number;
  likeliest: Map<string, number>;
}

interface Completed {
  choices: {
    text: string;
    token_ids: number[];
    logprobs: { token_logprobs: number[]; top_logprobs: Record<string, number>[] };
  }[];
  usage: { kv?: KvUsage };
}

const COMPLETIONS = "/v1/completions";
const ALTERNATIVES = 20;
/** A model's generation config may bring a penalty, which would count against copying from the prompt. */
const GREEDY = { temperature: 0, repetition_penalty: 1, frequency_penalty: 0, presence_penalty: 0 };

export class Client {
  constructor(
    private readonly url: string,
    private readonly credentials: Credentials,
    private readonly signal: AbortSignal,
  ) {
    if (credentials.tls && !url.startsWith("https:")) throw new UserError("--tls-* files need an https:// --url");
  }

  async model(): Promise<{ name: string; maxLength: number }> {
    const listed = await this.json<{ data?: { id: string; max_model_len?: number }[] } | null>("/v1/models");
    const card = listed?.data?.[0];
    if (!card?.max_model_len) throw new UserError(`${this.url} is not a Headshard server: it gives no max_model_len`);
    return { name: card.id, maxLength: card.max_model_len };
  }

  async tokenize(prompt: string, addSpecialTokens = false): Promise<number[]> {
    return (await this.json<{ tokens: number[] }>("/tokenize", { prompt, add_special_tokens: addSpecialTokens }))
      .tokens;
  }

  async tokenizeChat(messages: unknown[]): Promise<number[]> {
    return (await this.json<{ tokens: number[] }>("/tokenize", { messages })).tokens;
  }

  async generate(prompt: number[], maxTokens: number, policies: Specs): Promise<Reply> {
    const { choice, kv } = await this.complete({ prompt, policies, max_tokens: maxTokens, return_token_ids: true });
    return { text: choice.text, tokens: choice.token_ids, kv };
  }

  /** What the model predicted for each token from index `start` on. */
  async score(prompt: number[], start: number, policies: Specs): Promise<{ predictions: Prediction[]; kv: KvUsage }> {
    const scoring = { max_tokens: 0, echo: true, logprobs: ALTERNATIVES, logprob_start_len: start };
    const { choice, kv } = await this.complete({ prompt, policies, ...scoring });
    const { token_logprobs, top_logprobs } = choice.logprobs;
    const predictions = token_logprobs
      .slice(start)
      .map((logprob, index) => ({ logprob, likeliest: new Map(Object.entries(top_logprobs[start + index])) }));
    return { predictions, kv };
  }

  time(prompt: number[], maxTokens: number, policies: Specs): Promise<Timing> {
    const stream = { stream: true, stream_options: { include_usage: true } };
    const fields = { ...GREEDY, ...stream, prompt, policies, max_tokens: maxTokens, ignore_eos: true };
    const sentAt = performance.now();
    return this.request(COMPLETIONS, fields, (response) => timeStream(response, sentAt));
  }

  /** Throws what the request would be refused with. The server checks it before its stream opens, so little is computed. */
  check(prompt: number[], policies: Specs): Promise<unknown> {
    const fields = { prompt, policies, max_tokens: 1, stream: true };
    return this.request(COMPLETIONS, fields, async (response) => response.destroy());
  }

  private async complete(fields: object) {
    const { choices, usage } = await this.json<Completed>(COMPLETIONS, { ...GREEDY, ...fields });
    if (!usage.kv) throw new UserError(`${this.url} is not a Headshard server: its replies have no usage.kv`);
    return { choice: choices[0], kv: usage.kv };
  }

  private json<T>(path: string, fields?: object): Promise<T> {
    return this.request(path, fields, async (response) => JSON.parse(await text(response)));
  }

  private async request<T>(
    path: string,
    fields: object | undefined,
    read: (response: IncomingMessage) => Promise<T>,
  ): Promise<T> {
    try {
      const { apiKey, tls } = this.credentials;
      const response = await send(this.url + path, fields && JSON.stringify(fields), apiKey, this.signal, tls);
      const status = response.statusCode;
      if (status === 200) return await read(response);
      const reason = reasonIn(await text(response));
      if (status === 400 || status === 413) throw new Refusal(reason);
      if (status === 401) throw new UserError(`${this.url} needs its API key: give the right one with --api-key`);
      throw new UserError(`${this.url}${path} answered with status ${status}: ${reason}`);
    } catch (error) {
      if (error instanceof UserError) throw error;
      if ((error as NodeJS.ErrnoException).code === "ECONNREFUSED") {
        throw new UserError(`no server answers at ${this.url}; start one with "headshard serve", or give --url`);
      }
      const hint = /certificate/.test(messageOf(error)) ? "; check --tls-ca-certs and --tls-certfile" : "";
      throw new UserError(`a request to ${this.url}${path} failed: ${messageOf(error)}${hint}`);
    }
  }
}

/** For `catch`: a refusal becomes a value, and any other failure goes on. */
export function asRefusal(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  throw error;
}
