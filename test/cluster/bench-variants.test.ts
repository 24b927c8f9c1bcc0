import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import type { Report } from "../../cli/bench/variants/report.ts";
import { HEADSHARD, runCommand } from "../support/command-line.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

const POOL_BYTES = 200_000;
const LAYERS = 2;
/** Per token, layer and rank, on two ranks: half of the paper's table for heads of 64. The split halves MLA's again. */
const TOKEN_BYTES: Record<string, number> = {
  "GQA-4": 256,
  "GTA-4": 160,
  "GLA-2": 160,
  MLA: 288,
  "MLA, token split": 144,
};

test("bench variants counts the tokens in each full pool, draws them, and leaves no model behind", async () => {
  const folder = scratchFolder();
  const load = ["--requests=14", "--concurrency=14", "--prompt-tokens=20", "--output-tokens=44", "--runs=1"];
  const { stdout, stderr, code } = await runCommand(
    [...HEADSHARD, "bench", "variants", ...load, `--kv_cache_memory_bytes=${POOL_BYTES}`, "--plot=plot.svg"],
    { cwd: folder, env: { ...process.env, TMPDIR: folder, HEADSHARD_JSON: "true" } },
  );
  expect(code, stderr).toBe(0);
  const { variants }: Report = JSON.parse(stdout);
  expect(variants.map(({ name }) => name)).toEqual(Object.keys(TOKEN_BYTES));
  const plot = readFileSync(join(folder, "plot.svg"), "utf8");
  for (const { name, parameters, median } of variants) {
    expect(parameters / variants[0].parameters, name).toBeCloseTo(1, 2);
    // The pool is whole blocks, and how much of it a sample finds in use depends on timing.
    const blockTokens = name.includes("split") ? 32 : 16;
    const poolTokens = Math.floor(POOL_BYTES / (LAYERS * TOKEN_BYTES[name] * blockTokens)) * blockTokens;
    expect(median.peak_tokens / median.peak_pool_usage, name).toBeCloseTo(poolTokens);
    expect(plot).toContain(`>${median.peak_tokens}</text>`);
  }
  expect(readdirSync(folder).filter((name) => name.startsWith("headshard-variants"))).toEqual([]);
});

test.each([
  [["variants", "--plot", "no/such/folder.svg"], "cannot write --plot"],
  [["variants", "--requests", "0"], "--requests"],
  [["variants", "--kv-cache-memory-bytes", "10K"], "--kv-cache-memory-bytes"],
  [["--json", "variants"], 'go after "bench variants"'],
])("bench %j fails and says why", async (args, cause) => {
  const { code, stdout, stderr } = await runCommand([...HEADSHARD, "bench", ...args]);
  expect([code, stdout]).toEqual([1, ""]);
  expect(stderr.trim().split("\n").at(-1)).toMatch(new RegExp(`^headshard: .*${cause}`));
});
