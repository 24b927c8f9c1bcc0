import { UserError } from "../../common/errors.ts";
import type { EvalFlags } from "../eval.ts";
import { readCredentials } from "../flags/access.ts";
import { progressBar } from "../progress-bar.ts";
import { type Case, CaseBuilder } from "./cases.ts";
import { asRefusal, Client, Refusal } from "./client.ts";
import { generatedFiller, textFiller } from "./filler.ts";
import { candidateLengths, chooseLengths } from "./lengths.ts";
import { measureCase } from "./measure.ts";
import { type Policy, withHoldout } from "./policies.ts";
import { fileCases, type PromptFile } from "./prompt-file.ts";
import type { Evaluation } from "./report/summary.ts";
import { timeRun } from "./speed.ts";
import { TASK_NAMES } from "./tasks.ts";

export interface Inputs {
  policies: Policy[];
  text?: string;
  promptFile?: PromptFile;
}

const SHORT_PROMPT = 32;
const say = (line: string) => process.stderr.write(`${line}\n`);

/** A policy that the server takes at none of the lengths is a mistake in its spec. */
async function checkPolicies(client: Client, policies: Policy[], token: number, lengths: number[]): Promise<void> {
  const refusalOf = async ({ specs }: Policy) => {
    const reasons = new Set<string>();
    for (const length of [SHORT_PROMPT, ...lengths]) {
      const outcome = await client.check(Array(length).fill(token), withHoldout(specs, 1)).catch(asRefusal);
      if (!(outcome instanceof Refusal)) return undefined;
      reasons.add(outcome.message);
    }
    return [...reasons].slice(0, 2).join(" ");
  };
  for (const policy of policies) {
    const reason = await refusalOf(policy);
    if (reason) throw new UserError(`the server refuses ${policy.label}: ${reason}`);
  }
}

/** Everything that can be wrong with the flags and files shows here, before the long work. */
async function prepare(client: Client, flags: EvalFlags, { policies, text, promptFile }: Inputs) {
  const { name, maxLength } = await client.model();
  const { seed, depths, samples, passages, continuationTokens } = flags;
  const generates = !promptFile || [text, flags.tasks, flags.lengths].some((given) => given !== undefined);
  const tasks = generates ? (flags.tasks ?? TASK_NAMES) : [];
  const hasLengths = generates && tasks.length + passages > 0;
  if (!hasLengths && !promptFile) throw new UserError("--tasks none with --passages 0 leaves nothing to measure");

  const longest = Math.max(0, ...(flags.lengths ?? []));
  const filler = await (text ? textFiller(client, seed, text, longest) : generatedFiller(client, seed));
  const builder = new CaseBuilder(client, filler, { seed, tasks, depths, samples, passages, continuationTokens });
  const fromFile = promptFile ? await fileCases(client, promptFile, flags.maxTokens) : [];
  const bySize = fromFile.map(({ prompt }) => prompt).sort((a, b) => a.length - b.length);
  const typical = bySize.slice(bySize.length >> 1).slice(0, 1);

  let lengths = hasLengths ? (flags.lengths ?? candidateLengths(maxLength, filler.size)) : [];
  const fileLengths = [...typical, ...bySize.slice(-1)].map(({ length }) => length);
  await checkPolicies(client, policies, filler.fullStop, [...lengths, ...fileLengths]);
  if (hasLengths && !flags.lengths) lengths = await chooseLengths(client, builder, lengths, say);

  let cases: Case[] = [];
  const timed: { length?: number; prompt: number[] }[] = [];
  for (const length of lengths) {
    cases = cases.concat(await builder.casesAt(length));
    timed.push({ length, prompt: await builder.plainPrompt(length) });
  }
  timed.push(...typical.map((prompt) => ({ prompt })));
  const evaluation: Evaluation = {
    model: name,
    max_model_len: maxLength,
    seed,
    text: flags.text,
    prompts: flags.prompts,
    policies,
    lengths,
    tasks,
    depths,
    measurements: [],
    speed_runs: [],
  };
  return { evaluation, cases: cases.concat(fromFile), timed, opening: filler.opening.length };
}

/** Once measuring has begun, a failure or `stop` ends it early, and the result says why in `stopped`. */
export async function evaluate(flags: EvalFlags, inputs: Inputs, stop: AbortController): Promise<Evaluation> {
  const client = new Client(flags.url, await readCredentials(flags), stop.signal);
  const { evaluation, cases, timed, opening } = await prepare(client, flags, inputs);
  const { policies, measurements, speed_runs } = evaluation;
  const bar = progressBar(process.stderr);

  const measureQuality = async () => {
    const show = () =>
      bar.show("Quality", measurements.length / (cases.length * policies.length), `${cases.length} prompts`);
    const queue = cases.values();
    const work = async () => {
      for (const next of queue) {
        await measureCase(client, next, policies, (measurement) => {
          measurements.push(measurement);
          show();
        });
      }
    };
    show();
    await Promise.all(Array.from({ length: flags.concurrency }, work));
  };

  // The policies take turns, so that a drift in the machine's speed falls on all alike.
  const measureSpeed = async () => {
    const count = flags.speedRuns * timed.length * policies.length;
    for (let run = 0; run < flags.speedRuns; run++) {
      for (const { length, prompt } of timed) {
        for (const policy of policies) {
          speed_runs.push({ length, ...(await timeRun(client, prompt, opening, policy)) });
          bar.show("Speed", speed_runs.length / count, `${count} requests`);
        }
      }
    }
  };

  try {
    await measureQuality();
    await measureSpeed();
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    // This ends the other requests in flight. An earlier reason stays.
    stop.abort(error.message);
    evaluation.stopped = String(stop.signal.reason);
  } finally {
    bar.end();
  }
  return evaluation;
}
