import { UserError } from "../../../common/errors.ts";
import type { ServeBenchFlags } from "./command.ts";
import { figuresOf } from "./figures.ts";
import { freshPrompt, type Load, offerLoad, type Session } from "./load.ts";
import { describeLoad, type Report } from "./report.ts";
import { fitScenario, isTokenGap, type Scenario } from "./scenarios.ts";
import type { Subject } from "./subjects.ts";
import { attempt } from "./target.ts";
import { measureTokenGaps } from "./token-gap.ts";

const FEWEST_PROMPTS = 32;
const PROMPTS_PER_STREAM = 4;
const LONG_PROMPTS = 3;
const WARM_UP_TOKENS = 16;
/** The time of every token is kept until its run ends. */
const MOST_OUTPUT_TOKENS = 2 ** 25;

export function loadsOf(
  scenario: Scenario,
  { maxConcurrency, requestRate, numPrompts }: Pick<ServeBenchFlags, "maxConcurrency" | "requestRate" | "numPrompts">,
): Load[] {
  const rates = isTokenGap(scenario) ? undefined : requestRate;
  return (maxConcurrency ?? (rates ? [null] : scenario.concurrency)).flatMap((max_concurrency) => {
    const usual = Math.max(FEWEST_PROMPTS, PROMPTS_PER_STREAM * (max_concurrency ?? 0));
    const num_prompts = numPrompts ?? (isTokenGap(scenario) ? LONG_PROMPTS : usual);
    if (num_prompts * scenario.output_tokens[1] > MOST_OUTPUT_TOKENS) {
      throw new UserError(
        `a run of ${scenario.name} could pass ${MOST_OUTPUT_TOKENS} output tokens: lower --num-prompts`,
      );
    }
    const finite = (rates ?? [null]).map((rate) => (Number.isFinite(rate) ? rate : null));
    return finite.map((request_rate) => ({ num_prompts, max_concurrency, request_rate }));
  });
}

async function warmUp({ target, model, timeoutSeconds, signal }: Session, scenario: Scenario): Promise<void> {
  const [promptTokens, maxTokens] = [scenario.prompt_tokens, scenario.output_tokens].map(([, most]) =>
    Math.min(most, WARM_UP_TOKENS),
  );
  const request = { model, prompt: freshPrompt(promptTokens), maxTokens };
  const outcome = await attempt(target, request, { timeoutSeconds, signal });
  if (outcome.status === "failed") throw new UserError(`a warm-up request failed: ${outcome.error}`);
}

/** Runs every scenario at every load on one server, and adds each run to the report as it ends. */
export async function sweep(
  subject: Subject,
  flags: ServeBenchFlags,
  report: Report,
  signal: AbortSignal,
): Promise<void> {
  const { layout, backend, target } = subject;
  const { name: model, maxLength } = await target.describe(subject.model);
  if (report.scenarios.length === 0) {
    // The first server fixes the lengths, so that all do the same work.
    report.model = model;
    report.scenarios = flags.scenario.map((name) => fitScenario(name, flags, maxLength));
  }
  const runs = report.scenarios.flatMap((scenario) => loadsOf(scenario, flags).map((load) => ({ scenario, load })));
  const session = { target, model, seed: flags.seed, timeoutSeconds: flags.requestTimeout, signal };
  for (let count = 0; count < flags.numWarmups; count++) await warmUp(session, report.scenarios[0]);
  for (const { scenario, load } of runs) {
    console.error(`Measuring ${scenario.name} on ${layout.server} over ${backend}: ${describeLoad(load)}`);
    const outcomes = await (isTokenGap(scenario) ? measureTokenGaps : offerLoad)(session, scenario, load);
    if (signal.aborted) return;
    const figures = figuresOf(outcomes, report.percentiles, report.objectives_ms);
    report.runs.push({ scenario: scenario.name, ...layout, backend, ...load, ...figures });
  }
}
