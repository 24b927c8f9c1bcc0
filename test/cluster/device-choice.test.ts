import { mkdirSync, writeFileSync } from "node:fs";
import { hostname } from "node:os";
import { dirname, join } from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { chooseDevice, driverObstacle } from "../../cli/device-choice.ts";
import { packageRoot } from "../../common/installation.ts";
import { FREE_PORTS, HEADSHARD, runCommand, serveCommand } from "../support/command-line.ts";
import { fixturePath } from "../support/real-server.ts";
import { readReference } from "../support/reference.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

const SERVE = [...HEADSHARD, "serve", fixturePath("tiny-llama"), "--dtype=float32"];
const noGpus = { env: { ...process.env, CUDA_VISIBLE_DEVICES: "" } };
const pretending = (variables = {}) => ({
  env: { ...process.env, HEADSHARD_CUDA_ADDON: join(packageRoot, "test/support/pretend-gpus.cjs"), ...variables },
});
const ranksAt = async (http: string) => (await (await fetch(`${http}/v1/cluster`)).json()).replicas[0].ranks;

afterEach(() => vi.unstubAllEnvs());

test("without a GPU, auto says that it chose the CPU and why", async () => {
  const { child, http, stderr } = await serveCommand([...SERVE, "--device=auto"], noGpus);
  expect(await ranksAt(http)).toMatchObject([{ device: "cpu", device_name: "cpu", host: hostname() }]);
  child.kill();
  expect(await stderr).toMatch(/--device auto chose the CPU: (no NVIDIA driver|CUDA_VISIBLE_DEVICES)/);
});

test("without a GPU, cuda is one line, before the model is looked for and before anything is built", async () => {
  const { code, stderr } = await runCommand([...HEADSHARD, "serve", "./absent.gguf", "--device=cuda"], noGpus);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^headshard: --device cuda cannot be used: .*\n$/)]);
  vi.stubEnv("CUDA_VISIBLE_DEVICES", "");
  const build = vi.fn();
  await expect(chooseDevice("cuda", 1, build)).rejects.toThrow("cannot be used");
  expect(await chooseDevice("auto", 1, build)).toMatchObject({ device: "cpu" });
  expect(build).not.toHaveBeenCalled();
});

test("the driver is judged by its files", () => {
  const root = scratchFolder();
  const write = (file: string, text: string) => {
    mkdirSync(dirname(root + file), { recursive: true });
    writeFileSync(root + file, text);
  };
  const version = (text: string) => write("/proc/driver/nvidia/version", `NVRM version: NVIDIA UNIX ${text}  Release`);
  vi.stubEnv("CUDA_VISIBLE_DEVICES", "1,0");
  expect(driverObstacle(root)).toBe("no NVIDIA driver was found");
  write("/dev/nvidiactl", "");
  expect(driverObstacle(root)).toBeUndefined();
  version("x86_64 Kernel Module  470.256.02");
  expect(driverObstacle(root)).toContain("version 470");
  version("Open Kernel Module for x86_64  580.65.06");
  expect(driverObstacle(root)).toBeUndefined();
  vi.stubEnv("CUDA_VISIBLE_DEVICES", "-1");
  expect(driverObstacle(root)).toContain("hides every GPU");
});

test("each rank takes its own GPU and rank 0's NCCL id, and a pool from the free memory", async () => {
  const { http } = await serveCommand(
    [...SERVE, "--device=auto", "-tp=2", "--gpu-memory-utilization=0.01"],
    pretending(),
  );
  const ranks = await ranksAt(http);
  expect(ranks).toMatchObject([0, 1].map((at) => ({ device: "cuda", device_name: `cuda:${at} (Pretend GPU)` })));
  // These ranks take nothing themselves, so the pool is all of their share of 100 MB.
  expect(ranks[0].pool_bytes / 1e6).toBeLessThanOrEqual(1);
  expect(ranks[0].pool_bytes / 1e6).toBeGreaterThan(0.95);
  const { greedy } = readReference("tiny-llama/reference.json");
  const request = { prompt: greedy.prompt, max_tokens: greedy.tokens.length, temperature: 0, ignore_eos: true };
  const body = JSON.stringify({ ...request, return_token_ids: true });
  const { choices } = await (await fetch(`${http}/v1/completions`, { method: "POST", body })).json();
  expect(choices[0].token_ids).toEqual(greedy.tokens);
});

test.each([
  [{ PRETEND_GPUS: "1" }, "2 ranks need a GPU each, but this host has 1"],
  [{ PRETEND_GPUS: "0" }, "shows no GPU"],
  [{ PRETEND_CAPABILITY: "7.5" }, "compute capability 7.5"],
  [{ PRETEND_FAULT: "1" }, "failed its self-test: copy differs"],
])("with %j, a server on two GPUs stops with one line", async (variables, cause) => {
  const { code, stderr } = await runCommand([...SERVE, ...FREE_PORTS, "--device=cuda", "-tp=2"], pretending(variables));
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^headshard: .*\n$/)]);
  expect(stderr).toContain(cause);
});
