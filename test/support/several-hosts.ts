import { spawn } from "node:child_process";
import { once } from "node:events";
import { expect, onTestFinished } from "vitest";
import { HEADSHARD, serveCommand } from "./command-line.ts";

import { readReference } from "./reference.ts";

export const SECRET = "open-sesame-1f6c92";
export const PATIENCE = { timeout: 30_000 };

const env = { ...process.env, HEADSHARD_WORKER_SECRET: SECRET, HEADSHARD_DEVICE: "cpu" };

/** In exact mode, until the running test ends. `prefix` is a command that runs it, such as `ip netns exec`. */
export const startCoordinator = (args: string[], prefix: string[] = [], variables: NodeJS.ProcessEnv = {}) =>
  serveCommand([...prefix, ...HEADSHARD, "coordinator", "--worker-port=0", "--dtype=float32", ...args], {
    env: { ...env, ...variables },
  });

export function startWorker(args: string[], prefix: string[] = [], variables: NodeJS.ProcessEnv = {}) {
  const [program, ...rest] = [...prefix, ...HEADSHARD, "worker", "--threads=1", ...args];
  const child = spawn(program, rest, { env: { ...env, ...variables }, stdio: ["ignore", "ignore", "pipe"] });
  let log = "";
  child.stderr.on("data", (text) => {
    log += text;
  });
  const ended = once(child, "close").then(([code]) => ({ code, log, lastLine: log.trim().split("\n").at(-1) }));
  onTestFinished(async () => {
    child.kill("SIGINT");
    await ended;
  });
  return { child, ended, says: (text: string) => expect.poll(() => log, PATIENCE).toContain(text) };
}

export const replicasAt = async (http: string) => (await (await fetch(`${http}/v1/cluster`)).json()).replicas;
const healthAt = async (http: string) => {
  const response = await fetch(`${http}/health`);
  return `${response.status} ${await response.text()}`;
};
export const expectHealth = (http: string, pattern: RegExp) =>
  expect.poll(() => healthAt(http), PATIENCE).toMatch(pattern);

/** Of the tiny Llama. */
export async function expectReferenceTokens(http: string): Promise<void> {
  await expectHealth(http, /^200/);
  const { greedy } = readReference("tiny-llama/reference.json");
  const request = { prompt: greedy.prompt, max_tokens: greedy.tokens.length, temperature: 0, ignore_eos: true };
  const body = JSON.stringify({ ...request, return_token_ids: true });
  const { choices } = await (await fetch(`${http}/v1/completions`, { method: "POST", body })).json();
  expect(choices[0].token_ids).toEqual(greedy.tokens);
}
