import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { formatTable } from "../../cli/text-layout.ts";
import { scratchFolder } from "../support/scratch-folder.ts";
import { API_KEY, demoFolder, here, runTool, serveDemo } from "./tools.ts";

const METRICS = {
  local_choice: ["acc"],
  local_cloze: ["perplexity", "acc"],
  local_generation: ["exact_match"],
  local_prose: ["word_perplexity", "bits_per_byte"],
};
const NAMES = Object.entries(METRICS).flatMap(([task, metrics]) => metrics.map((metric) => [task, metric]));

async function evaluate(backend: string, settings: string) {
  const folder = scratchFolder();
  await runTool([
    ...["lm-eval", "run", "--model", backend, "--model_args", settings, "--device", "cpu", "--batch_size", "10"],
    ...["--include_path", here("tasks"), "--tasks", Object.keys(METRICS).join(), "--limit", "20"],
    ...["--output_path", folder, "--log_samples"],
  ]);
  const files = readdirSync(folder, { recursive: true, encoding: "utf8" });
  const read = (prefix: string) =>
    readFileSync(join(folder, files.find((file) => file.includes(prefix)) ?? ""), "utf8");
  const { results } = JSON.parse(read("/results_"));
  const samples = read("/samples_local_generation").trim().split("\n");
  return {
    scores: NAMES.map(([task, metric]): number => results[task][`${metric},none`]),
    texts: samples.map((line): string => JSON.parse(line).resps[0][0]),
  };
}

async function evaluateServer(...flags: string[]) {
  const { http, model } = await serveDemo(...flags);
  return evaluate("local-completions", `model=${model},base_url=${http}/v1/completions,auth_token=${API_KEY}`);
}

test("lm-eval scores the server as it scores transformers", async () => {
  const reference = await evaluate("hf", `pretrained=${await demoFolder()},dtype=float32`);
  const exact = await evaluateServer("--dtype=float32");
  const rounded = await evaluateServer();
  const rows = NAMES.map((name, at) => [
    ...name,
    ...[reference, exact, rounded].map(({ scores }) => scores[at].toFixed(4)),
  ]);
  console.log(formatTable(["Task", "Metric", "transformers", "--dtype float32", "Default"], rows, 2));

  expect(exact.texts).toEqual(reference.texts);
  for (const [at, expected] of reference.scores.entries()) {
    expect(Math.abs(exact.scores[at] / expected - 1), NAMES[at].join(" ")).toBeLessThan(0.01);
  }
  // Twenty answers are too few to average out the default mode's rounding, so only the prose is held to this.
  for (const [at, [task]] of NAMES.entries()) {
    if (task === "local_prose") expect(Math.abs(rounded.scores[at] / reference.scores[at] - 1)).toBeLessThan(0.01);
  }
});
