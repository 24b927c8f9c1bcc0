import { cpus } from "node:os";
import { UserError } from "../../../common/errors.ts";
import type { ServedModel } from "../../../coordinator/generation/served-model.ts";
import { DENSE, type Policy } from "../../eval/policies.ts";
import { betweenDense } from "../between-dense.ts";
import { startInProcess, textPrompt, timeRequest, warmUp } from "../in-process.ts";
import { median } from "../rates.ts";
import { runnablePolicies } from "../runnable-policies.ts";
import type { PrefillFlags } from "./command.ts";
import { type AtLength, paysFrom, type Report } from "./report.ts";

const DEFAULT_POLICIES = ["trianglemix", "bfla", "sale", "delta", "delta:mode=kv", "delta:mode=xattention", "hasa"];
const DEFAULT_LENGTHS = [512, 1024, 2048, 4096, 7680];

/** Ascending. A prompt must leave room for its one token of reply. */
function chooseLengths(named: number[] | undefined, maxLength: number): number[] {
  const lengths = named ?? DEFAULT_LENGTHS.filter((length, place) => place === 0 || length < maxLength);
  const longest = Math.max(...lengths);
  if (longest < maxLength) return lengths.toSorted((one, other) => one - other);
  throw new UserError(`a prompt of ${longest} tokens does not fit: keep --lengths below the context of ${maxLength}`);
}

async function firstToken(model: ServedModel, prompt: number[], { specs }: Policy) {
  const { firstTokenSeconds, kv } = await timeRequest(model, { prompt, maxTokens: 1, policies: specs, cacheSalt: "" });
  return { seconds: firstTokenSeconds, density: kv.prefillReadFraction };
}

async function timeLength(model: ServedModel, prompt: number[], policies: Policy[], count: number) {
  const { length } = prompt;
  const time = async (policy: Policy) => {
    const run = await firstToken(model, prompt, policy);
    console.error(
      `${length} tokens, ${policy.label}: ${run.seconds.toFixed(2)} s, ${(100 * run.density).toFixed(1)}% read`,
    );
    return run;
  };
  const { denseSeconds, runs } = await betweenDense(policies, count, time, async () => (await time(DENSE)).seconds);
  return {
    dense: { length, first_token_seconds: median(denseSeconds) },
    byPolicy: runs.map(
      (own): AtLength => ({
        length,
        density: median(own.map(({ density }) => density)),
        first_token_seconds: median(own.map(({ seconds }) => seconds)),
        speedup: median(own.map(({ seconds, denseSeconds }) => denseSeconds / seconds)),
      }),
    ),
  };
}

export async function timePrefill(modelPath: string, textPath: string, flags: PrefillFlags): Promise<Report> {
  const { policyArtifact, threads, runs } = flags;
  const server = await startInProcess(modelPath, flags, { enablePrefixCaching: false, policyArtifact });
  try {
    const { model } = server;
    const policies = runnablePolicies(model, flags.policy, DEFAULT_POLICIES, "prefill");
    const lengths = chooseLengths(flags.lengths, model.engine.maxModelLen);
    const tokens = await textPrompt(model, textPath, Math.max(...lengths), "--lengths");
    await warmUp(model, tokens);
    const measured: Awaited<ReturnType<typeof timeLength>>[] = [];
    for (const length of lengths) measured.push(await timeLength(model, tokens.slice(0, length), policies, runs));
    return {
      model: flags.model,
      cpu: cpus()[0]?.model,
      threads,
      runs,
      dense: measured.map(({ dense }) => dense),
      policies: policies.map(({ label }, place) => {
        const lengths = measured.map(({ byPolicy }) => byPolicy[place]);
        return { policy: label, pays_from: paysFrom(lengths), lengths };
      }),
    };
  } finally {
    await server.close();
  }
}
