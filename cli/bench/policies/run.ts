import { cpus } from "node:os";
import { decodeMethods } from "../../../common/policies/reading/registry.ts";
import { retentionMethods } from "../../../common/policies/retention/registry.ts";
import type { ServedModel } from "../../../coordinator/generation/served-model.ts";
import { actsOnlyOnPrefill } from "../../eval/policies.ts";
import { formatTable } from "../../text-layout.ts";
import { promptFor, startInProcess, timeRequest, warmUp } from "../in-process.ts";
import { median } from "../rates.ts";
import { runnablePolicies } from "../runnable-policies.ts";
import type { PoliciesFlags } from "./command.ts";

/** Each is a median over the runs. */
interface Figures {
  /** The time of the policy's own turns up to the second token, over that of the prompt's forward passes. */
  scoring_share: number;
  decode_tokens_per_second: number;
  /** Over dense decoding just before and after. Absent if only the prefill differs. */
  decode_speedup?: number;
  held_share: number;
  read_share: number;
  /** These two are given for a prefill policy, unless it left the prompt dense and so found it in the prefix cache. */
  prefill_read_share?: number;
  first_token_seconds?: number;
}

export interface Report {
  model: string;
  cpu?: string;
  prompt_tokens: number;
  dense_first_token_seconds: number;
  dense_decode_tokens_per_second: number;
  policies: ({ policy: string } & Figures)[];
}

function defaultPolicies(budget: number): string[] {
  const specs = (slot: string, methods: Record<string, { parameters: object }>) =>
    Object.entries(methods).map(
      ([name, { parameters }]) => slot + name + ("budget" in parameters ? `:budget=${budget}` : ""),
    );
  return [...specs("", retentionMethods), ...specs("decode=", decodeMethods)];
}

async function measure(model: ServedModel, flags: PoliciesFlags) {
  const policies = runnablePolicies(model, flags.policy, defaultPolicies(flags.budget));
  const request = { prompt: await promptFor(model, flags), maxTokens: flags.outputTokens, cacheSalt: "" };
  await warmUp(model, request.prompt);
  const cold = await timeRequest(model, request);
  const denseRates = [cold.decodeRate];
  const runs = policies.map((): Figures[] => []);
  for (let run = 0; run < flags.runs; run++) {
    for (const [place, policy] of policies.entries()) {
      const { label, specs } = policy;
      console.error(`Measuring ${label}`);
      // What the prefix cache holds of the prompt is not computed again, so its time is that of the dense run.
      const timing = await timeRequest(model, { ...request, policies: specs });
      const forwardSeconds = timing.cachedTokens > flags.promptTokens / 2 ? cold.forwardSeconds : timing.forwardSeconds;
      const needsBaseline = !actsOnlyOnPrefill(policy);
      if (needsBaseline) denseRates.push((await timeRequest(model, request)).decodeRate);
      runs[place].push({
        scoring_share: timing.scoringSeconds / forwardSeconds,
        decode_tokens_per_second: timing.decodeRate,
        ...(needsBaseline && { decode_speedup: timing.decodeRate / median(denseRates.slice(-2)) }),
        held_share: timing.kv.heldBytes / timing.kv.denseBytes,
        read_share: timing.kv.decodeReadFraction,
        ...(specs.prefill !== "dense" &&
          timing.cachedTokens === 0 && {
            prefill_read_share: timing.kv.prefillReadFraction,
            first_token_seconds: timing.firstTokenSeconds,
          }),
      });
    }
  }
  const medians = (figures: Figures[]) =>
    Object.fromEntries(
      Object.keys(figures[0]).map((key) => [key, median(figures.map((run) => run[key as keyof Figures] as number))]),
    );
  return {
    dense_first_token_seconds: cold.firstTokenSeconds,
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
  const hasPrefill = report.policies.some((figures) => figures.first_token_seconds !== undefined);
  const prefillCells = (share?: number, seconds?: number) =>
    hasPrefill ? [share === undefined ? "" : percent(share), seconds?.toFixed(2) ?? ""] : [];
  const rows = report.policies.map((figures) => [
    figures.policy,
    ...[figures.held_share, figures.read_share, figures.scoring_share].map(percent),
    figures.decode_tokens_per_second.toFixed(1),
    figures.decode_speedup ? `${figures.decode_speedup.toFixed(2)}x` : "",
    ...prefillCells(figures.prefill_read_share, figures.first_token_seconds),
  ]);
  const dense = ["dense", percent(1), percent(1), "", report.dense_decode_tokens_per_second.toFixed(1), ""];
  const header = ["Policy", "KV held", "KV read", "Added to prefill", "Decode, tokens/s", "Speed-up"];
  const table = formatTable(
    hasPrefill ? [...header, "Prefill read", "First token, s"] : header,
    [[...dense, ...prefillCells(1, report.dense_first_token_seconds)], ...rows],
    1,
  );
  return `${report.model} on ${report.cpu ?? "an unknown CPU"}, after ${report.prompt_tokens} tokens\n\n${table}`;
}
