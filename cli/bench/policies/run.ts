// The coordinator runs in this process, so that the time spent in policies can be read between two tokens.
import { cpus } from "node:os";
import { UserError } from "../../../common/errors.ts";
import { retentionMethods } from "../../../common/policies/retention/registry.ts";
import { readProseFile } from "../../../common/text-file.ts";
import { resolvePolicies } from "../../../coordinator/generation/policies.ts";
import type { ServedModel } from "../../../coordinator/generation/served-model.ts";
import { toTokenRequests } from "../../../coordinator/generation/token-requests.ts";
import { startServer } from "../../../coordinator/server.ts";
import { precisionOf } from "../../flags/model.ts";
import { createLogger } from "../../logger.ts";
import { formatTable } from "../../text-layout.ts";
import { median } from "../rates.ts";
import { randomPrompt } from "../workloads.ts";
import type { PoliciesFlags } from "./command.ts";

/** Each is a median over the runs. */
interface Figures {
  /** The policy's own time up to the second token, over that of the prompt's forward passes. */
  scoring_share: number;
  decode_tokens_per_second: number;
  /** Over dense decoding just before and after. */
  decode_speedup: number;
  held_share: number;
}

export interface Report {
  model: string;
  cpu?: string;
  prompt_tokens: number;
  dense_decode_tokens_per_second: number;
  policies: ({ policy: string } & Figures)[];
}

async function timeRequest(model: ServedModel, tokens: number[], retention: string, maxTokens: number) {
  const { signal } = new AbortController();
  const request = {
    prompts: [{ kind: "tokens" as const, tokens }],
    maxTokens,
    ignoreEos: true,
    policies: { retention },
  };
  const [job] = await toTokenRequests(model, { ...request, sampling: { temperature: 0 } }, signal);
  const now = () => ({ seconds: performance.now() / 1000, inPolicy: model.engine.status()[0].policySeconds });
  const marks = [now()];
  let heldShare = 1;
  for await (const { kv } of model.engine.generate(job, signal)) {
    marks.push(now());
    heldShare = kv.heldBytes / kv.denseBytes;
  }
  const [start, first, second] = marks;
  return {
    forwardSeconds: first.seconds - start.seconds - (first.inPolicy - start.inPolicy),
    scoringSeconds: second.inPolicy - start.inPolicy,
    decodeRate: (maxTokens - 2) / (marks[maxTokens].seconds - second.seconds),
    heldShare,
  };
}

function runnablePolicies({ policies }: ServedModel, budget: string): string[] {
  return Object.keys(retentionMethods).flatMap((name) => {
    const retention = `${name}:budget=${budget}`;
    try {
      resolvePolicies(policies, { retention });
      return [retention];
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      console.error(`Skipping ${name}: ${error.message}`);
      return [];
    }
  });
}

async function promptFor({ text, config }: ServedModel, flags: PoliciesFlags): Promise<number[]> {
  if (!flags.text) return randomPrompt(flags.promptTokens, config.vocabularySize);
  const tokens = await text.tokenizer.encode(await readProseFile(flags.text), true);
  if (tokens.length >= flags.promptTokens) return tokens.slice(0, flags.promptTokens);
  throw new UserError(`${flags.text} has ${tokens.length} tokens, fewer than --prompt-tokens ${flags.promptTokens}`);
}

async function measure(model: ServedModel, flags: PoliciesFlags) {
  const specs = flags.policy ?? runnablePolicies(model, flags.budget);
  for (const retention of specs) resolvePolicies(model.policies, { retention });
  const prompt = await promptFor(model, flags);
  const denseRates: number[] = [];
  const timeDense = async () =>
    denseRates.push((await timeRequest(model, prompt, "dense", flags.outputTokens)).decodeRate);
  const runs = specs.map((): Figures[] => []);
  await timeDense();
  for (let run = 0; run < flags.runs; run++) {
    for (const [place, spec] of specs.entries()) {
      console.error(`Measuring ${spec}`);
      // Another first token keeps the prompt from the prefix cache.
      const cold = prompt.with(0, (prompt[0] + denseRates.length) % model.config.vocabularySize);
      const timing = await timeRequest(model, cold, spec, flags.outputTokens);
      await timeDense();
      runs[place].push({
        scoring_share: timing.scoringSeconds / timing.forwardSeconds,
        decode_tokens_per_second: timing.decodeRate,
        decode_speedup: timing.decodeRate / median(denseRates.slice(-2)),
        held_share: timing.heldShare,
      });
    }
  }
  const medians = (figures: Figures[]) =>
    Object.fromEntries(
      Object.keys(figures[0]).map((key) => [key, median(figures.map((run) => run[key as keyof Figures]))]),
    );
  return {
    dense_decode_tokens_per_second: median(denseRates),
    policies: specs.map((policy, place) => ({ policy, ...(medians(runs[place]) as unknown as Figures) })),
  };
}

export async function timePolicies(modelPath: string, flags: PoliciesFlags): Promise<Report> {
  const server = await startServer({
    ...flags,
    ...precisionOf(flags),
    ...{
      modelPath,
      servedModelName: flags.model,
      host: "127.0.0.1",
      port: 0,
      grpcPort: 0,
      logger: createLogger("warn"),
    },
    ...{ maxNumSeqs: 4, maxNumBatchedTokens: 512, blockSize: 16, enablePrefixCaching: true },
    threads: Math.max(1, Math.floor(flags.threads / flags.tensorParallelSize)),
  });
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
    percent(figures.held_share),
    percent(figures.scoring_share),
    figures.decode_tokens_per_second.toFixed(1),
    `${figures.decode_speedup.toFixed(2)}x`,
  ]);
  const dense = ["dense", percent(1), "", report.dense_decode_tokens_per_second.toFixed(1), ""];
  const table = formatTable(
    ["Policy", "KV held", "Added to prefill", "Decode, tokens/s", "Speed-up"],
    [dense, ...rows],
    1,
  );
  return `${report.model} on ${report.cpu ?? "an unknown CPU"}, after ${report.prompt_tokens} tokens\n\n${table}`;
}
