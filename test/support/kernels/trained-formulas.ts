// The operations of the architectures that must be trained, in float64 and straight from the papers' definitions.
import { times } from "../random.ts";
import { dot, sigmoid, sum } from "./formulas.ts";

/** NSA's score of one block for one head. `weights` are by compressed entry. */
export function blockScore(weights: number[], block: number, stridesPerBlock: number, stridesPerEntry: number): number {
  const termsOf = (a: number) => times(stridesPerEntry, (b) => weights[stridesPerBlock * block + a - b] ?? 0);
  return sum(times(stridesPerBlock, termsOf).flat());
}

export interface ThresholdRule {
  views: number;
  power: number;
  beta: number;
  kappa: number;
  inhibition: number;
}

/** TDA's signed weight of each entry. */
export function thresholdedWeights(
  query: number[],
  entries: number[][],
  position: number,
  rule: ThresholdRule,
): number[] {
  const width = query.length / rule.views;
  const threshold = rule.beta * Math.sqrt((2 * Math.max(Math.log((position + 1) / rule.kappa), 0)) / width);
  const viewOf = (values: number[], view: number) => values.slice(view * width, (view + 1) * width);
  const inhibition = Math.min(Math.max(rule.inhibition, 0), 1);
  return entries.map((entry) => {
    const [first, second = 0] = times(
      rule.views,
      (view) => Math.max(dot(viewOf(query, view), viewOf(entry, view)) - threshold, 0) ** rule.power,
    );
    return first - inhibition * second;
  });
}

export interface DeltaToken {
  query: number[];
  key: number[];
  value: number[];
  decay: number;
  strength: number;
}

/** Gated DeltaNet's outputs for one head, with the matrix I - β k kᵀ written out. */
export function deltaRule(tokens: DeltaToken[], rate: number): number[][] {
  let state = tokens[0].value.map(() => tokens[0].key.map(() => 0));
  return tokens.map(({ query, key, value, decay, strength }) => {
    const kept = Math.exp(-rate * Math.log1p(Math.exp(decay)));
    const beta = sigmoid(strength);
    const transition = key.map((left, at) => key.map((right, other) => Number(at === other) - beta * left * right));
    state = state.map((row, at) =>
      key.map((own, column) => kept * dot(row, transition[column]) + beta * value[at] * own),
    );
    return state.map((row) => dot(row, query));
  });
}

/** The tokens in LTE's store when each query runs. `scores` are by token. */
export function retainedTokens(scores: number[], window: number, sinks: number, capacity: number): number[][] {
  let held: number[] = [];
  return scores.map((_, query) => {
    const token = query - window;
    if (token >= 0 && (token < sinks || scores[token] > 0.5)) {
      const others = [...held, token].filter((one) => one >= sinks);
      const best = others.sort((a, b) => scores[b] - scores[a] || a - b).slice(0, capacity - sinks);
      held = [...held, token].filter((one) => one < sinks || best.includes(one));
    }
    return held;
  });
}
