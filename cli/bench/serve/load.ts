import { randomFor } from "../../eval/random.ts";
import { keepInFlight, poissonTimes, waitUntil } from "../arrivals.ts";
import { randomPrompt } from "../workloads.ts";
import { drawLength, type Scenario } from "./scenarios.ts";
import { attempt, type Outcome, type Target } from "./target.ts";

/** One point of a sweep. */
export interface Load {
  num_prompts: number;
  /** Null leaves only `MOST_IN_FLIGHT`. */
  max_concurrency: number | null;
  /** Poisson arrivals per second. Null sends each request as soon as there is room. */
  request_rate: number | null;
}

export interface Session {
  target: Target;
  model: string;
  seed: number;
  timeoutSeconds: number;
  /** Cancels what is in flight, and sends no more. */
  signal: AbortSignal;
}

export const MOST_IN_FLIGHT = 4096;
/** OpenAI's API does not tell a vocabulary's size. This one gives ids below 250, which every model has. */
const ASSUMED_VOCABULARY = 1000;

/** Never seeded: a prompt that an earlier run had sent would come from the prefix cache. */
export const freshPrompt = (length: number): number[] => randomPrompt(length, ASSUMED_VOCABULARY);

/** The same seed gives every point of a sweep the same lengths, and the same arrivals but for their speed. */
export function planRequests(scenario: Scenario, { num_prompts, request_rate }: Load, seed: number) {
  const lengths = randomFor(seed, "lengths");
  const times = request_rate === null ? undefined : poissonTimes(request_rate, randomFor(seed, "arrivals"));
  return Array.from({ length: num_prompts }, () => ({
    promptTokens: drawLength(scenario.prompt_tokens, lengths),
    maxTokens: drawLength(scenario.output_tokens, lengths),
    dueAfter: times?.next().value,
  }));
}

export async function offerLoad(session: Session, scenario: Scenario, load: Load): Promise<Outcome[]> {
  const { target, model, seed, timeoutSeconds, signal } = session;
  const prefix = freshPrompt(scenario.prefix_tokens);
  const planned = planRequests(scenario, load, seed);
  const outcomes: Outcome[] = [];
  const startedAt = performance.now();
  await keepInFlight(planned.values(), load.max_concurrency ?? MOST_IN_FLIGHT, async (request) => {
    // Latency counts from when a request was due, so a client that falls behind cannot flatter the server.
    const dueAt = request.dueAfter === undefined ? undefined : startedAt + request.dueAfter;
    if (dueAt !== undefined) await waitUntil(dueAt, signal);
    if (signal.aborted) return;
    const prompt = prefix.concat(freshPrompt(request.promptTokens));
    outcomes.push(
      await attempt(target, { model, prompt, maxTokens: request.maxTokens }, { timeoutSeconds, dueAt, signal }),
    );
  });
  return outcomes;
}
