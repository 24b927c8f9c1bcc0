// The Python clients, pinned, in the cache. They run offline and report to nobody.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { resolveDemo } from "../../common/hub/demo.ts";
import { cacheDirectory, packageRoot } from "../../common/installation.ts";
import { HEADSHARD, runCommand, serveCommand } from "../support/command-line.ts";
import { installOnce } from "../support/install-once.js";

export const API_KEY = "test-key";
export const here = (name: string) => join(import.meta.dirname, name);

const [REQUIREMENTS, VLLM_REQUIREMENTS] = ["requirements.txt", "vllm-requirements.txt"].map(here);
const PRIVATE = {
  HF_HOME: join(cacheDirectory(), "tools", "huggingface"),
  HF_HUB_OFFLINE: "1",
  HF_DATASETS_OFFLINE: "1",
  HF_HUB_DISABLE_TELEMETRY: "1",
  DO_NOT_TRACK: "1",
  VLLM_NO_USAGE_STATS: "1",
  VLLM_HOST_IP: "127.0.0.1",
};

async function succeed(command: string[], env: NodeJS.ProcessEnv = {}): Promise<string> {
  const { code, stdout, stderr } = await runCommand(command, { cwd: packageRoot, env: { ...process.env, ...env } });
  expect(code, stdout + stderr).toBe(0);
  return stdout;
}

/** HEADSHARD_CLIENTS_VENV names an environment to use in its place. */
async function environment(): Promise<string> {
  if (process.env.HEADSHARD_CLIENTS_VENV) return process.env.HEADSHARD_CLIENTS_VENV;
  const hash = createHash("sha256");
  for (const path of [REQUIREMENTS, VLLM_REQUIREMENTS, join(packageRoot, "training/calibrate/requirements.txt")]) {
    hash.update(readFileSync(path));
  }
  return installOnce(`clients-${hash.digest("hex").slice(0, 12)}`, async (folder) => {
    console.log(`Installing the clients into ${folder}, which takes about 7 GB`);
    await succeed(["python3", "-m", "venv", folder]);
    const install = [join(folder, "bin", "pip"), "install", "--quiet", "--no-cache-dir", "--no-compile"];
    await succeed([...install, "-r", REQUIREMENTS]);
    await succeed([...install, "--no-deps", "--target", join(folder, "for-vllm"), "-r", VLLM_REQUIREMENTS]);
  });
}

/** Runs one of the environment's programs from the repository's root, and returns what it printed. */
export async function runTool([program, ...args]: string[], env: NodeJS.ProcessEnv = {}): Promise<string> {
  const venv = await environment();
  const home = program === "vllm" ? join(venv, "for-vllm") : venv;
  const PYTHONPATH = program === "vllm" ? home : packageRoot;
  return succeed([join(home, "bin", program), ...args], { ...PRIVATE, PYTHONPATH, OPENAI_API_KEY: API_KEY, ...env });
}

/** The demo model for Hugging Face's libraries. */
export function demoFolder(): Promise<string> {
  return installOnce("demo-float32", async (folder) =>
    runTool(["python", here("export_demo.py"), await resolveDemo(), folder]),
  );
}

export const serveDemo = (...flags: string[]) =>
  serveCommand([...HEADSHARD, "serve", "demo", `--api-key=${API_KEY}`, ...flags]);
