// Both tools count a stream that fails after its first token as a success, so the token totals are checked too.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../support/scratch-folder.ts";
import { API_KEY, demoFolder, runTool, serveDemo } from "./tools.ts";

const [REQUESTS, PROMPT_TOKENS, OUTPUT_TOKENS] = [8, 32, 8];

test.each(["/v1/chat/completions", "/v1/completions"])("guidellm on %s", async (route) => {
  const { http } = await serveDemo();
  const report = join(scratchFolder(), "report.json");
  await runTool([
    ...["guidellm", "run", "--disable-progress"],
    ...["--backend", `kind=openai_http,target=${http},api_key=${API_KEY},request_format=${route}`],
    ...["--tokenizer", `kind=huggingface_auto,model=${await demoFolder()}`],
    ...["--data", `kind=synthetic_text,prompt_tokens=${PROMPT_TOKENS},output_tokens=${OUTPUT_TOKENS}`],
    ...["--profile", "kind=concurrent,streams=2", "--constraint", `kind=max_requests,count=${REQUESTS}`],
    ...["--output", `kind=json,path=${report}`],
  ]);
  const [{ metrics }] = JSON.parse(readFileSync(report, "utf8")).benchmarks;
  expect(metrics.request_totals).toMatchObject({ successful: REQUESTS, errored: 0, incomplete: 0 });
  expect(metrics.output_token_count.successful).toMatchObject({ min: OUTPUT_TOKENS, max: OUTPUT_TOKENS });
  expect(metrics.time_to_first_token_ms.successful.min).toBeGreaterThan(0);
});

test.each([
  ["openai-chat", "/v1/chat/completions"],
  ["vllm", "/v1/completions"],
])("vllm bench serve --backend %s", async (backend, route) => {
  const { http } = await serveDemo();
  const folder = scratchFolder();
  await runTool([
    ...["vllm", "bench", "serve", "--base-url", http, "--backend", backend, "--endpoint", route],
    ...["--header", `Authorization=Bearer ${API_KEY}`],
    ...["--tokenizer", await demoFolder(), "--dataset-name", "random", "--ignore-eos"],
    ...[`--random-input-len=${PROMPT_TOKENS}`, `--random-output-len=${OUTPUT_TOKENS}`],
    ...[`--num-prompts=${REQUESTS}`, "--max-concurrency=2"],
    ...["--save-result", "--result-dir", folder, "--result-filename", "report.json"],
  ]);
  const report = JSON.parse(readFileSync(join(folder, "report.json"), "utf8"));
  expect(report).toMatchObject({ completed: REQUESTS, failed: 0, total_output_tokens: REQUESTS * OUTPUT_TOKENS });
});
