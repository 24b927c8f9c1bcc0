import { expect, test } from "vitest";
import { Refusal } from "../../../cli/eval/client.ts";
import { type Measurement, measureCase } from "../../../cli/eval/measure.ts";
import { choosePolicies, type Specs } from "../../../cli/eval/policies.ts";
import { formatHtml } from "../../../cli/eval/report/html.ts";
import { type Evaluation, summarise } from "../../../cli/eval/report/summary.ts";
import { formatText } from "../../../cli/eval/report/tables.ts";
import { timeRun } from "../../../cli/eval/speed.ts";

const kv = (held: number) => ({
  dense_bytes: 100,
  held_bytes: held,
  prefill_read_fraction: 1,
  decode_read_fraction: 0.5,
});

function reportOf(policy: string, measurements: Measurement[], changes: Partial<Evaluation> = {}) {
  const design = {
    lengths: [64, 128],
    tasks: ["needle" as const],
    depths: [0.5],
    policies: choosePolicies([policy], []),
  };
  return summarise({ model: "m", max_model_len: 99, seed: 0, ...design, measurements, speed_runs: [], ...changes });
}

test("a policy acts before the row that predicts the first scored token, and is compared with dense", async () => {
  const requests: unknown[] = [];
  const prediction = (shares: number[]) => ({
    logprob: Math.log(shares[0]),
    likeliest: new Map(shares.map((share, token) => [`t${token}`, Math.log(share)])),
  });
  const client = {
    async generate(prompt: number[], _: number, { retention }: Specs) {
      requests.push([prompt, retention]);
      if (retention.startsWith("h2o")) throw new Refusal("too long");
      return { text: retention === "dense" ? "yes" : "no", tokens: [8, 9], kv: kv(25) };
    },
    async score(prompt: number[], start: number, { retention }: Specs) {
      requests.push([prompt, retention, start]);
      const second = retention === "dense" ? [0.8, 0.2] : [0.2, 0.8];
      return { predictions: [prediction([0.6, 0.4]), prediction(second)], kv: kv(40) };
    },
  };
  const measurements: Measurement[] = [];
  const line = {
    origin: { line: 1 },
    prompt: [5, 6, 7],
    answers: ["yes"],
    maxTokens: 2,
    continuation: "dense reply" as const,
  };
  const policies = choosePolicies(["h2o", "snapkv"], []);
  await measureCase(client, line, policies, (measurement) => measurements.push(measurement));
  expect(requests).toEqual([
    [[5, 6, 7], "dense"],
    [[5, 6, 7, 8, 9], "dense", 3],
    [[5, 6, 7], "h2o:holdout=1"],
    [[5, 6, 7], "snapkv:holdout=1"],
    [[5, 6, 7, 8, 9], "snapkv:holdout=3", 3],
  ]);
  const { groups, warnings } = reportOf("snapkv", measurements, { policies });
  expect(warnings).toEqual(["Refused: h2o in the file, 1 of its prompts, first line 1. too long"]);
  expect(groups[0].results[2]).toMatchObject({
    score_of_dense: { value: 0 },
    perplexity: { value: expect.closeTo(1 / Math.sqrt(0.6 * 0.2)) },
    perplexity_ratio: { value: expect.closeTo(2) },
    top1_agreement: { value: 0.5 },
    kl_lower_bound: { value: expect.closeTo((0.6 * Math.log(4)) / 2) },
    held_fraction: { value: 0.25 },
  });
});

test("a score is set against dense on the prompts that both answered, and dense's failures are named", () => {
  const at = (length: number) => ({ length, task: "needle" as const, depth: 0.5, kv: kv(25) });
  const report = reportOf("locret", [
    ...[true, true, false, false].flatMap((dense_solved, sample) => [
      { ...at(64), policy: "dense", solved: dense_solved, dense_solved },
      { ...at(64), policy: "locret", solved: sample === 0, dense_solved },
    ]),
    { length: 128, policy: "dense", refused: "Too long." },
    { ...at(128), policy: "locret", solved: true },
  ]);
  expect(
    report.groups.map(({ prompts, results }) => [prompts, results[1].score?.value, results[1].score_of_dense?.value]),
  ).toEqual([
    [64, 0.25, 0.5],
    [128, 1, undefined],
    ["all", 0.4, 0.5],
  ]);
  expect(formatText(report)).toMatch(/128 tokens +dense \* +refused/);
  expect(report.warnings[0]).toContain("Dense solved only 2 of 4 needle prompts at 64 tokens");
});

test("a prompt that was partly cached gives no time to first token", async () => {
  const [dense] = choosePolicies([], []);
  const timed = (cachedTokens: number) => {
    const time = async () => ({ sentAt: 500, arrivals: [2000, 2100, 2200], tokens: 3, cachedTokens });
    return timeRun({ time }, [1, 2, 3], 1, dense);
  };
  expect(await timed(0)).toEqual({ policy: "dense", first_token_seconds: 1.5, decode_tokens_per_second: 10 });
  expect(await timed(16)).toEqual({ policy: "dense", decode_tokens_per_second: 10 });
});

test("what a user or a server wrote stays text in the page", () => {
  const odd = `"'><odd>&lt;`;
  const origin = { length: 64, task: "needle" as const, depth: 0.5, policy: odd };
  const measurements = [
    { ...origin, solved: true, kv: kv(25) },
    { ...origin, refused: odd },
  ];
  const speed_runs = [{ length: 64, policy: odd, first_token_seconds: 1 }];
  const page = formatHtml(
    reportOf(odd, measurements, { model: odd, text: odd, prompts: odd, stopped: odd, speed_runs }),
  );
  const escaped = "&#34;&#39;&#62;&#60;odd&#62;&#38;lt;";
  expect(page).toContain(`<td>${escaped} *</td>`);
  expect(page).toContain(`aria-label="${escaped}"`);
  expect(page.replaceAll(escaped, "")).not.toMatch(/odd|NaN|undefined|<script|https?:/);
});
