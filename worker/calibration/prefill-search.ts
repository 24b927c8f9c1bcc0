// Finds the sparsest setting of a prefill policy that leaves the model about as good as dense.
import { globalLayers } from "../../common/model/cache-units.ts";
import { SALE_SHAPE, thresholdsWithin } from "../../common/policies/reading/sale.ts";
import { TRIANGLE } from "../../common/policies/reading/trianglemix.ts";
import type { LocalModel } from "../local-model.ts";
import { sale } from "../policies/sale.ts";
import type { PolicyTools, ReadingPolicy, Selector } from "../policies/shared/selector.ts";
import { trianglemix } from "../policies/trianglemix.ts";
import type { RungErrors } from "./rung-errors.ts";

interface Question {
  prompt: number[];
  answer: number[];
}

export interface Bounds {
  maxLossRise: number;
  /** As a share of the dense model's. */
  minRetrieval: number;
}

interface Outcome {
  /** Of the continuations, in nats a token. */
  loss: number;
  /** The mean probability of the whole right answer. */
  retrieval: number;
  entriesRead: number;
}

export interface Search {
  chosen: number;
  dense: Outcome;
  tried: Map<number, { loss_rise: number; retrieval: number; read_fraction: number }>;
}

/** A prompt's last tokens are also scored as the continuation of those before them. */
const CONTINUED_TOKENS = 256;
/** With the last, sixteen bounds, which four trials decide between. It is so small that heads skip next to nothing. */
const [ERROR_STEPS, LEAST_ERROR] = [15, 1e-6];

const rounded = (value: number, digits = 4) => Number(value.toPrecision(digits));
const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);

async function measure(
  model: LocalModel,
  questions: Question[],
  selectorFor: ((tools: PolicyTools, length: number) => Selector) | undefined,
  onQuestion: () => void,
): Promise<Outcome> {
  const outcome = { loss: 0, retrieval: 0, entriesRead: 0 };
  const prefillOf = ({ length }: number[]) => selectorFor && ((tools: PolicyTools) => selectorFor(tools, length));
  for (const { prompt, answer } of questions) {
    const context = prompt.slice(0, -CONTINUED_TOKENS);
    const continued = await model.score(context, prompt.slice(context.length), prefillOf(context));
    // Whole blocks before the last rows do not depend on where the prompt ends, so one pass serves both endings.
    const shared = SALE_SHAPE.block * Math.floor((context.length - TRIANGLE.last) / SALE_SHAPE.block);
    const answered = await model.score(prompt, answer, prefillOf(prompt), shared);
    outcome.loss -= sum(continued.logprobs) / CONTINUED_TOKENS / questions.length;
    outcome.retrieval += Math.exp(sum(answered.logprobs)) / questions.length;
    outcome.entriesRead += continued.entriesRead;
    onQuestion();
  }
  return outcome;
}

/** Bisects candidates that run from the sparsest to one that is as good as dense. */
async function search<Settings>(
  model: LocalModel,
  questions: Question[],
  policy: ReadingPolicy<Settings>,
  candidates: number[],
  settingsOf: (candidate: number, length: number) => Settings,
  { maxLossRise, minRetrieval }: Bounds,
  onProgress: (share: number) => void,
): Promise<Search> {
  const passes = questions.length * (1 + Math.ceil(Math.log2(candidates.length)));
  let done = 0;
  const onQuestion = () => onProgress(Math.min(1, ++done / passes));
  const dense = await measure(model, questions, undefined, onQuestion);
  const tried: Search["tried"] = new Map();
  let select: ReturnType<typeof policy> | undefined;
  const isWithinBounds = async (candidate: number) => {
    const selectorFor = (tools: PolicyTools, length: number) => {
      select ??= policy(tools);
      return select(settingsOf(candidate, length), { decodeFrom: length, finalLength: length }, undefined as never);
    };
    const { loss, retrieval, entriesRead } = await measure(model, questions, selectorFor, onQuestion);
    tried.set(candidate, {
      loss_rise: rounded(loss - dense.loss),
      retrieval: rounded(retrieval),
      read_fraction: rounded(entriesRead / dense.entriesRead),
    });
    return loss - dense.loss <= maxLossRise && retrieval >= minRetrieval * dense.retrieval;
  };
  let [low, high] = [0, candidates.length - 1];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (await isWithinBounds(candidates[middle])) high = middle;
    else low = middle + 1;
  }
  if (!tried.has(candidates[low])) await isWithinBounds(candidates[low]);
  onProgress(1);
  return { chosen: candidates[low], dense, tried };
}

/** TriangleMix's first deep layer. In the model's last layer the pattern changes nothing that follows the prompt. */
export function searchStart(
  model: LocalModel,
  questions: Question[],
  bounds: Bounds,
  onProgress: (share: number) => void,
): Promise<Search> {
  const { config } = model.context;
  const starts = [...new Set([...globalLayers(config), config.layers.length - 1])];
  const { sink, window, last } = TRIANGLE;
  const settingsOf = (start: number, length: number) => ({
    start,
    sink,
    window,
    denseFrom: length - last,
    shallow: undefined,
  });
  return search(model, questions, trianglemix, starts, settingsOf, bounds, onProgress);
}

/** SALE's bound on each head's error. Errors scale with the model's values, so the bounds fall from the largest one. */
export function searchError(
  model: LocalModel,
  questions: Question[],
  table: RungErrors,
  bounds: Bounds,
  onProgress: (share: number) => void,
): Promise<Search> {
  const largest = table.errors.flat().reduce((most, [error]) => Math.max(most, error), 0);
  const steps = Array.from({ length: ERROR_STEPS }, (_, step) => rounded(largest * 2 ** (-step / 2), 2));
  const candidates = [...steps.filter((error) => error > LEAST_ERROR), LEAST_ERROR];
  const settingsOf = (error: number) => ({ ...SALE_SHAPE, last: 0, tau: thresholdsWithin(table, error) });
  return search(model, questions, sale, candidates, settingsOf, bounds, onProgress);
}
