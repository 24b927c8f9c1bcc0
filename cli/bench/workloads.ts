import { randomInt } from "node:crypto";
import { decodeRate, prefillRate } from "./rates.ts";
import type { Load, Server } from "./server.ts";

export interface WorkloadSettings {
  vocabularySize: number;
  outputTokens: number;
}

export interface Workload extends Load {
  /** Untimed, once for each server. */
  prepare(server: Server): Promise<unknown>;
  /** Tokens per second. */
  measure(server: Server): Promise<number>;
}

const WARM_UP_TOKENS = 16;

/** Most vocabularies begin with special tokens and single bytes, and end with reserved ones. */
export function randomPrompt(length: number, vocabularySize: number): number[] {
  return Array.from({ length }, () => randomInt(Math.floor(vocabularySize / 50), Math.ceil(vocabularySize / 4)));
}

export function prefill(length: number, { vocabularySize }: WorkloadSettings): Workload {
  const measure = async (server: Server) => {
    const prompt = randomPrompt(length, vocabularySize);
    return prefillRate(await server.complete({ prompt, maxTokens: 1, stream: 0, reusePrompt: false }), length);
  };
  return { streams: 1, tokensPerStream: length + 1, prepare: measure, measure };
}

/** The contexts are filled once. Later requests find them cached, and the clock starts at their first token. */
export function decode(streams: number, depth: number, { vocabularySize, outputTokens }: WorkloadSettings): Workload {
  const prompts = Array.from({ length: streams }, () => randomPrompt(depth, vocabularySize));
  const complete = (server: Server, maxTokens: number) =>
    Promise.all(prompts.map((prompt, stream) => server.complete({ prompt, maxTokens, stream, reusePrompt: true })));
  return {
    streams,
    tokensPerStream: depth + outputTokens,
    prepare: (server) => complete(server, Math.min(WARM_UP_TOKENS, outputTokens)),
    measure: async (server) => decodeRate(await complete(server, outputTokens)),
  };
}

/** One stream continues a text, with the same reply in every run. */
export function continueText(prompt: string, { outputTokens }: WorkloadSettings, seed?: number): Workload {
  const measure = async (server: Server) =>
    decodeRate([await server.complete({ prompt, maxTokens: outputTokens, seed, stream: 0, reusePrompt: true })]);
  // No token is shorter than a byte.
  return { streams: 1, tokensPerStream: Buffer.byteLength(prompt) + outputTokens, prepare: measure, measure };
}
