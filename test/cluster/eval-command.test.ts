import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import type { Report } from "../../cli/eval/report/summary.ts";
import { fixtureJson, fixturePath, scratchFile } from "../support/checkpoint-files.ts";
import { HEADSHARD, runCommand, serveCommand } from "../support/command-line.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

const savedReport = (folder: string): Report => JSON.parse(readFileSync(join(folder, "report.json"), "utf8"));

/** Starts a long evaluation, and calls `disturb` once a quarter of it is done. */
async function disturbed(command: string[], disturb: (child: ChildProcess) => void) {
  const out = scratchFolder();
  const long = ["--tasks=none", "--lengths=128", "--passages=8", "--speed-runs=1000", `--out=${out}`];
  const child = spawn(command[0], [...command.slice(1), ...long], { stdio: ["ignore", "ignore", "pipe"] });
  const closed = once(child, "close");
  let progress = "";
  child.stderr.on("data", function watch(piece) {
    progress += piece;
    if (!/Quality .* [1-9]\d+%/.test(progress)) return;
    child.stderr.off("data", watch).resume();
    disturb(child);
  });
  const [code] = await closed;
  const { stopped, measurements } = savedReport(out);
  expect(measurements.length).toBeGreaterThanOrEqual(10);
  return { code, stopped };
}

test("eval compares policies on a server, and keeps what it has measured when it is cut short", async () => {
  const defaults = ["--dtype=float32", "--threads=1", "--api-key=k", "--retention-policy=streaming"];
  const server = await serveCommand([...HEADSHARD, "serve", fixturePath("tiny-llama"), ...defaults]);
  const command = [...HEADSHARD, "eval", `--url=${server.http}/v1`, "--api-key=k"];

  // The reference text, cut between two words, gives a perplexity that transformers has computed.
  const { tokens, logprobs } = fixtureJson("tiny-llama/reference.json") as { tokens: number[]; logprobs: number[] };
  const textOf = async (tokens: number[]) => {
    const request = { method: "POST", headers: { authorization: "Bearer k" }, body: JSON.stringify({ tokens }) };
    return (await (await fetch(`${server.http}/detokenize`, request)).json()).prompt as string;
  };
  let cut = tokens.length >> 1;
  while (!(await textOf(tokens.slice(cut))).startsWith(" ")) cut++;
  const lines = [
    { prompt: await textOf(tokens.slice(0, cut)), continuation: await textOf(tokens.slice(cut)) },
    { messages: [{ role: "user", content: "Where is the ferry?" }], answer: "at the pier" },
  ];
  const prompts = scratchFile("prompts.jsonl", lines.map((line) => JSON.stringify(line)).join("\r\n"));

  const out = join(scratchFolder(), "new");
  const policies = ["--policy=snapkv", "--policy=streaming:budget=1000", "--budgets=0.25"];
  const sizes = ["--lengths=512,2K", "--depths=0.5", "--samples=1", "--passages=2", "--speed-runs=2", "--max-tokens=4"];
  const files = [`--prompts=${prompts}`, `--out=${out}`];
  const { code, stdout, stderr } = await runCommand([
    ...command,
    ...policies,
    ...sizes,
    ...files,
    "--concurrency=2",
    "--json",
  ]);
  expect(code, stderr).toBe(0);
  const report: Report = JSON.parse(stdout);
  expect(savedReport(out)).toEqual(report);
  expect(readFileSync(join(out, "report.html"), "utf8")).toContain("<td>snapkv:budget=0.25</td>");

  const [dense, evicting, roomy] = report.groups[0].results;
  expect(dense).toMatchObject({ score: { prompts: 3 }, held_fraction: { value: 1 } });
  expect(evicting.held_fraction?.value).toBeCloseTo(0.27, 1);
  expect(evicting.kl_lower_bound?.value).toBeGreaterThan(1e-3);
  expect(evicting.first_token_seconds?.interval).toHaveLength(2);
  expect(roomy.perplexity_ratio?.value).toBeCloseTo(1, 3);
  expect(roomy.top1_agreement?.value).toBe(1);
  expect(report.warnings).toContainEqual(expect.stringMatching(/Refused: dense at 2048 .*maximum context length/));
  const { scored } = report.measurements.find(({ line, policy }) => line === 1 && policy === "dense") ?? {};
  expect(scored?.tokens).toBe(tokens.length - cut);
  expect(scored?.loss).toBeCloseTo(-logprobs.slice(cut - 1).reduce((sum, logprob) => sum + logprob), 2);

  const misspelt = await runCommand([...command, "--policy=snapkv:windw=8"]);
  expect(misspelt).toMatchObject({
    code: 1,
    stdout: "",
    stderr: expect.stringMatching(/^headshard: .*"windw".*window.*\n$/),
  });

  expect(await disturbed(command, (child) => child.kill("SIGINT"))).toEqual({
    code: 130,
    stopped: "it was interrupted",
  });
  expect(await disturbed(command, () => server.child.kill())).toEqual({
    code: 1,
    stopped: expect.stringContaining(server.http),
  });
});
