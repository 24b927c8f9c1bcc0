import { randomInt } from "node:crypto";
import { decodeRate } from "../bench/rates.ts";
import { asRefusal, type Client, Refusal } from "./client.ts";
import type { Policy } from "./policies.ts";

export interface SpeedRun {
  policy: string;
  /** Absent for a prompt from a file. */
  length?: number;
  refused?: string;
  /** Absent if any of the prompt came from the prefix cache. */
  first_token_seconds?: number;
  decode_tokens_per_second?: number;
}

export const DECODED_TOKENS = 32;
const SCRAMBLED_TOKENS = 8;

/** Not seeded, or a second evaluation would find the first one's prompts in the cache. */
function withNewStart(prompt: number[], kept: number): number[] {
  const isScrambled = (index: number) => index >= kept && index < kept + SCRAMBLED_TOKENS;
  return prompt.map((token, index) => (isScrambled(index) ? prompt[randomInt(kept, prompt.length)] : token));
}

/** Times a prompt that misses the prefix cache. Its first `opening` tokens stay as they are. */
export async function timeRun(
  client: Pick<Client, "time">,
  prompt: number[],
  opening: number,
  { label, specs }: Policy,
): Promise<SpeedRun> {
  const timing = await client.time(withNewStart(prompt, opening), DECODED_TOKENS, specs).catch(asRefusal);
  if (timing instanceof Refusal) return { policy: label, refused: timing.message };
  const { sentAt, arrivals, cachedTokens } = timing;
  return {
    policy: label,
    first_token_seconds: cachedTokens === 0 ? (arrivals[0] - sentAt) / 1000 : undefined,
    // A tiny model's whole reply can arrive at once.
    decode_tokens_per_second: arrivals[arrivals.length - 1] > arrivals[0] ? decodeRate([timing]) : undefined,
  };
}
