import { cpus } from "node:os";
import { UserError } from "../../../common/errors.ts";
import { decodeMethods } from "../../../common/policies/reading/registry.ts";
import { retentionMethods } from "../../../common/policies/retention/registry.ts";
import { resolvePolicies } from "../../../coordinator/generation/policies.ts";
import type { ServedModel } from "../../../coordinator/generation/served-model.ts";
import { choosePolicies, type Policy } from "../../eval/policies.ts";
import { formatTable } from "../../text-layout.ts";
import { promptFor, startInProcess, timeRequest } from "../in-process.ts";
import { median } from "../rates.ts";
import type { PoliciesFlags } from "./command.ts";

/** Each is a median over the runs. */
interface Figures {
  /** The time of the policy's own turns up to the second token, over that of the prompt's forward passes. */
  scoring_share: number;
  decode_tokens_per_second: number;
  /** Over dense decoding just before and after. */
  decode_speedup: number;
  held_share: number;
  read_share: number;
}

export interface Report {
  model: string;
  cpu?: string;
  prompt_tokens: number;
  dense_decode_tokens_per_second: number;
  policies: ({ policy: string } & Figures)[];
}

function runnablePolicies({ policies }: ServedModel, budget: number): Policy[] {
  const specs = (slot: string, methods: Record<string, { parameters: object }>) =>
    Object.entries(methods).map(
      ([name, { parameters }]) => slot + name + ("budget" in parameters ? `:budget=${budget}` : ""),
    );
  return choosePolicies([...specs("", retentionMethods), ...specs("decode=", decodeMethods)], undefined).filter(
    ({ label, specs }) => {
      try {
        return Boolean(resolvePolicies(policies, specs));
      } catch (error) {
        if (!(error instanceof UserError)) throw error;
        console.error(`Skipping ${label}: ${error.message}`);
        return false;
      }
    },
  );
}

async function measure(model: ServedModel, flags: PoliciesFlags) {
  const named = flags.policy ? choosePolicies(flags.policy, undefined) : runnablePolicies(model, flags.budget);
  const policies = named.filter(({ label }) => label !== "dense");
  for (const { specs } of policies) resolvePolicies(model.policies, specs);
  const request = { prompt: await promptFor(model, flags), maxTokens: flags.outputTokens, cacheSalt: "" };
  const cold = await timeRequest(model, request);
  const denseRates = [cold.decodeRate];
  const runs = policies.map((): Figures[] => []);
  for (let run = 0; run < flags.runs; run++) {
    for (const [place, { label, specs }] of policies.entries()) {
      console.error(`Measuring ${label}`);
      // What the prefix cache holds of the prompt is not computed again, so its time is that of the dense run.
      const timing = await timeRequest(model, { ...request, policies: specs });
      const forwardSeconds = timing.cachedTokens > flags.promptTokens / 2 ? cold.forwardSeconds : timing.forwardSeconds;
      denseRates.push((await timeRequest(model, request)).decodeRate);
      runs[place].push({
        scoring_share: timing.scoringSeconds / forwardSeconds,
        decode_tokens_per_second: timing.decodeRate,
        decode_speedup: timing.decodeRate / median(denseRates.slice(-2)),
        held_share: timing.kv.heldBytes / timing.kv.denseBytes,
        read_share: timing.kv.decodeReadFraction,
      });
    }
  }
  const medians = (figures: Figures[]) =>
    Object.fromEntries(
      Object.keys(figures[0]).map((key) => [key, median(figures.map((run) => run[key as keyof Figures]))]),
    );
  return {
    dense_decode_tokens_per_second: median(denseRates),
    policies: policies.map(({ label }, place) => ({ policy: label, ...(medians(runs[place]) as unknown as Figures) })),
  };
}

export async function timePolicies(modelPath: string, flags: PoliciesFlags): Promise<Report> {
  const server = await startInProcess(modelPath, flags);
  try {
    const figures = await measure(server.model, flags);
    return { model: flags.model, cpu: cpus()[0]?.model, prompt_tokens: flags.promptTokens, ...figures };
  } finally {
    await server.close();
  }
}

export function formatReport(report: Report): string {
  const percent = (share: number) => `${(100 * share).toFixed(1)}%`;
  const rows = report.policies.map((figures) => [
    figures.policy,
    ...[figures.held_share, figures.read_share, figures.scoring_share].map(percent),
    figures.decode_tokens_per_second.toFixed(1),
    `${figures.decode_speedup.toFixed(2)}x`,
  ]);
  const dense = ["dense", percent(1), percent(1), "", report.dense_decode_tokens_per_second.toFixed(1), ""];
  const table = formatTable(
    ["Policy", "KV held", "KV read", "Added to prefill", "Decode, tokens/s", "Speed-up"],
    [dense, ...rows],
    1,
  );
  return `${report.model} on ${report.cpu ?? "an unknown CPU"}, after ${report.prompt_tokens} tokens\n\n${table}`;
}
