import { fileURLToPath } from "node:url";
import { pino } from "pino";
import { expect, onTestFinished } from "vitest";
import type { EngineOptions } from "../../coordinator/engine/engine.ts";
import { type ServerOptions, startServer } from "../../coordinator/server.ts";

export const fixturePath = (name: string) => fileURLToPath(new URL(`../fixtures/${name}`, import.meta.url));

const DEFAULTS: EngineOptions = {
  tensorParallelSize: 1,
  decodeContextParallelSize: 1,
  exact: true,
  maxNumSeqs: 256,
  maxNumBatchedTokens: 512,
  blockSize: 16,
  enablePrefixCaching: true,
};

export interface Completion {
  tokens: number[];
  /** Empty unless the request set `logprobs`. */
  logprobs: number[];
  cachedTokens: number;
}

export interface KvUsage {
  dense_bytes: number;
  held_bytes: number;
  prefill_read_fraction: number;
  decode_read_fraction: number;
  skipped_value_fraction?: number;
}

/** A coordinator in this process with real workers, in exact mode by default. It stops when the running test ends. */
export async function serveModel(modelPath: string, options: Partial<ServerOptions> = {}) {
  const listeners = { host: "127.0.0.1", port: 0, grpcPort: 0 };
  const logger = pino({ level: "silent" });
  const server = await startServer({ ...DEFAULTS, servedModelName: "m", ...options, ...listeners, modelPath, logger });
  onTestFinished(() => server.close());

  const post = (path: string, body: object, signal?: AbortSignal) =>
    fetch(server.httpAddress + path, { method: "POST", body: JSON.stringify(body), signal });

  /** Greedy and past end tokens, unless `fields` say otherwise. */
  async function complete(fields: object): Promise<Completion> {
    const defaults = { temperature: 0, ignore_eos: true, return_token_ids: true };
    const response = await post("/v1/completions", { ...defaults, ...fields });
    if (!response.ok) throw new Error(`${response.status} ${await response.text()}`);
    const { choices, usage } = await response.json();
    return {
      tokens: choices[0].token_ids,
      logprobs: choices[0].logprobs?.token_logprobs ?? [],
      cachedTokens: usage.prompt_tokens_details.cached_tokens,
    };
  }

  async function kvUsage(fields: object): Promise<KvUsage> {
    const response = await post("/v1/completions", { temperature: 0, ignore_eos: true, ...fields });
    if (!response.ok) throw new Error(`${response.status} ${await response.text()}`);
    return (await response.json()).usage.kv;
  }

  const status = () => server.engine.status()[0];

  /** Waits until nothing runs and no rank holds a page. */
  const expectIdle = () =>
    expect
      .poll(() => ({ ...status(), held: status().ranks.map(({ pages }) => pages.held) }), { timeout: 15_000 })
      .toMatchObject({ state: "ready", running: 0, waiting: 0, held: status().ranks.map(() => 0) });

  return { ...server, post, complete, kvUsage, status, expectIdle };
}

export type RealServer = Awaited<ReturnType<typeof serveModel>>;
