import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { fixturePath } from "../support/checkpoint-files.ts";
import { HEADSHARD, runCommand } from "../support/command-line.ts";
import { PASSAGE } from "../support/conversion.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

const CONVERT = [...HEADSHARD, "convert", fixturePath("tiny-llama")];

test("convert shows progress and prints a report", async () => {
  const cwd = scratchFolder();
  const { code, stdout, stderr } = await runCommand([...CONVERT, "--to=mla", "--lossless", "--out=a/b"], { cwd });
  expect(code).toBe(0);
  expect(stderr).toMatch(/Converting +\[#+\] 100%/);
  expect(stdout).toMatch(/KV bytes per token +768 +768 +0.0%\nPerplexity .* 0.0%/);
  expect(readdirSync(cwd)).toEqual(["a"]);
  expect(readdirSync(join(cwd, "a/b"))).toContain("model.safetensors");
});

test("convert takes several files and prints JSON", async () => {
  const out = join(scratchFolder(), "model");
  const texts = ["--calibration", PASSAGE, fixturePath("README.md"), "--calibration-tokens=1K"];
  const { stdout } = await runCommand([
    ...CONVERT,
    ...texts,
    "--to=mea",
    "--virtual-heads=2,1",
    "--json",
    "--out",
    out,
  ]);
  expect(JSON.parse(stdout)).toMatchObject({
    out,
    calibration_tokens: 1024,
    before: { kv_bytes_per_token: 768 },
    after: { kv_bytes_per_token: 384 + 192 },
  });
});

test.each([
  ["SIGINT", 130],
  ["SIGTERM", 143],
] as const)("%s while converting leaves nothing", async (signal, status) => {
  const cwd = scratchFolder();
  const [program, ...args] = [...HEADSHARD, "convert", "demo", "--to=gla", "--lossless", "--out=model"];
  const child = spawn(program, [...args, "--evaluation-tokens=16"], { cwd });
  onTestFinished(() => void child.kill());
  const closed = once(child, "close");
  await new Promise((resolve) => child.stderr.on("data", (line) => /Converting.* 2\d%/.test(line) && resolve(line)));
  expect(readdirSync(cwd)).toEqual([expect.stringMatching(/^\.headshard-convert-/)]);
  child.kill(signal);
  expect([(await closed)[0], readdirSync(cwd)]).toEqual([status, []]);
});
