// Compares a server with a reference.json; test/fixtures/README.md has the format.
import { readFileSync } from "node:fs";
import { expect } from "vitest";
import { expectClose } from "./closeness.ts";
import { fixturePath, type RealServer } from "./real-server.ts";

/** For log-probabilities in exact mode. */
const TOLERANCE = 2e-3;

export interface Reference {
  tokens: number[];
  logprobs: number[];
  greedy: { prompt: number[]; tokens: number[] };
}

export const readReference = (name: string): Reference => JSON.parse(readFileSync(fixturePath(name), "utf8"));

/** The log-probability of each token but the first. */
export async function score(server: RealServer, prompt: number[]): Promise<number[]> {
  return (await server.complete({ prompt, echo: true, logprobs: 0, max_tokens: 0 })).logprobs.slice(1);
}

export async function expectScores(server: RealServer, { tokens, logprobs }: Reference, length = tokens.length) {
  expectClose(await score(server, tokens.slice(0, length)), logprobs.slice(0, length - 1), TOLERANCE, "scores");
}

export async function expectGreedy(server: RealServer, { greedy }: Reference): Promise<void> {
  const { tokens } = await server.complete({ prompt: greedy.prompt, max_tokens: greedy.tokens.length });
  expect(tokens).toEqual(greedy.tokens);
}

/**
 * Checks the tokens at `positions`, whose prefixes the server has seen. A scored prompt takes no prefix hit, so each
 * token is forced with a bias, which its log-probability leaves out.
 */
export async function expectWarmScores(server: RealServer, reference: Reference, positions: number[], blockSize = 16) {
  const ask = async (position: number) => {
    const token = reference.tokens[position];
    const prompt = reference.tokens.slice(0, position);
    const reply = await server.complete({ prompt, max_tokens: 1, logprobs: 0, logit_bias: { [token]: 100 } });
    expect(reply).toMatchObject({ tokens: [token], cachedTokens: Math.floor((position - 1) / blockSize) * blockSize });
    expectClose(reply.logprobs, [reference.logprobs[position - 1]], TOLERANCE, `warm score at ${position}`);
  };
  await Promise.all(positions.map(ask));
}

/** Ours over the reference's. */
export function perplexityRatio(actual: number[], expected: number[]): number {
  expect(actual).toHaveLength(expected.length);
  return Math.exp(expected.reduce((total, logprob, index) => total + logprob - actual[index], 0) / expected.length);
}
