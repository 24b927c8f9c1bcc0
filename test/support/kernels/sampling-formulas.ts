// Sampling in vLLM's order: bias, penalties, temperature, min-p, top-k, top-p.
import type { DrawSettings } from "../../../kernels/sampling.ts";
import { largest, softmax } from "./formulas.ts";

export interface Adjustment {
  token: number;
  bias: number;
  repeated: boolean;
  penalty: number;
}

export function adjusted(logits: number[], adjustments: Adjustment[], repetitionPenalty: number): number[] {
  const scores = [...logits];
  for (const { token, bias, repeated, penalty } of adjustments) {
    scores[token] += bias;
    if (repeated) scores[token] *= scores[token] > 0 ? 1 / repetitionPenalty : repetitionPenalty;
    scores[token] -= penalty;
  }
  return scores;
}

/** Likeliest first, and the lower of two equals first. */
export const ranking = (scores: number[]) => [...scores.keys()].sort((a, b) => scores[b] - scores[a] || a - b);

/** The probability of drawing each token. */
export function distribution(logits: number[], { temperature, minP, topK, topP }: DrawSettings): number[] {
  const order = ranking(logits);
  if (temperature === 0) return logits.map((_, token) => Number(token === order[0]));
  let scores = logits.map((logit) => logit / temperature);
  const keep = (stays: (token: number) => boolean) => {
    scores = scores.map((score, token) => (stays(token) ? score : -Infinity));
  };

  const unfiltered = softmax(scores);
  const least = minP * largest(unfiltered);
  keep((token) => unfiltered[token] >= least);

  if (topK > 0 && topK < order.length) keep((token) => scores[token] >= scores[order[topK - 1]]);

  const remaining = softmax(scores);
  const nucleus = new Set<number>();
  let mass = 0;
  for (const token of order) {
    if (mass < topP || topP === 1) nucleus.add(token);
    mass += remaining[token];
  }
  keep((token) => nucleus.has(token));
  return softmax(scores);
}

/** The tokens whose stretch of the cumulative distribution comes within `slack` of `uniform`. */
export function inverseCdf(probabilities: number[], uniform: number, slack: number): number[] {
  const tokens: number[] = [];
  let below = 0;
  for (const [token, probability] of probabilities.entries()) {
    if (probability > 0 && uniform >= below - slack && uniform < below + probability + slack) tokens.push(token);
    below += probability;
  }
  return tokens;
}
