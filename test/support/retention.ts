// The fixtures of training/retention; test/fixtures/README.md has their format.
import { readdirSync, readFileSync } from "node:fs";

import type { TokenUpdate } from "../../coordinator/engine/engine.ts";
import { toTokenRequests } from "../../coordinator/generation/token-requests.ts";
import { fixturePath, type RealServer } from "./real-server.ts";

export interface RetentionCase {
  policy: string;
  tokens?: number[];
  length?: number;
  source?: string;
  /** By layer and unit, as runs of positions. */
  kept: [number, number][][][];
  logprobs: number[];
}

export function retentionFixture(name: string) {
  const { model, tokens, cases } = JSON.parse(readFileSync(fixturePath(`retention/${name}.json`), "utf8"));
  return {
    modelPath: fixturePath(model),
    policyArtifact: readdirSync(fixturePath(`retention/${name}`)).map((file) =>
      fixturePath(`retention/${name}/${file}`),
    ),
    tokens: tokens as number[],
    cases: cases as RetentionCase[],
  };
}

const TEXT = retentionFixture("tiny-llama").tokens;

/** In the tiny Llama's vocabulary. Prompts of different seeds share no prefix. */
export const promptOf = (length: number, seed = 0) =>
  Array.from({ length }, (_, place) => TEXT[(place * (seed + 1) + seed + Math.floor(place / 97)) % TEXT.length]);

function toRuns(positions: number[]): [number, number][] {
  const runs: [number, number][] = [];
  for (const position of positions) {
    const last = runs.at(-1);
    if (last?.[1] === position) last[1]++;
    else runs.push([position, position + 1]);
  }
  return runs;
}

/** Scores a case's holdout, and says what each unit of the reference's shape held at the end. */
export async function runCase({ model }: RealServer, tokens: number[], reference: RetentionCase) {
  const prompt = reference.tokens ?? tokens.slice(0, reference.length);
  const request = {
    prompts: [{ kind: "tokens" as const, tokens: prompt }],
    maxTokens: 0,
    echo: true,
    topLogprobs: 0,
    scoreFrom: prompt.length - reference.logprobs.length,
    sampling: {},
    policies: { retention: reference.policy },
  };
  const { signal } = new AbortController();
  const [job] = await toTokenRequests(model, request, signal);
  let last: TokenUpdate | undefined;
  const retention = job.retention && { ...job.retention, reportKept: true };
  for await (const update of model.engine.generate({ ...job, retention }, signal)) last = update;
  const kept = reference.kept.map((units, layer) =>
    units.map((_, unit) => {
      const edited = last?.kept?.find((one) => one.layer === layer && one.unit === unit);
      return edited ? toRuns(edited.positions) : [[0, prompt.length - 1]];
    }),
  );
  return { kept, logprobs: last?.promptScores?.map(({ logprob }) => logprob as number) ?? [], update: last };
}
