import { spawn } from "node:child_process";
import { once } from "node:events";
import { expect, onTestFinished } from "vitest";
import { HEADSHARD, serveCommand } from "./command-line.ts";

export const SECRET = "open-sesame-1f6c92";
export const PATIENCE = { timeout: 30_000 };

const env = { ...process.env, HEADSHARD_WORKER_SECRET: SECRET, HEADSHARD_DEVICE: "cpu" };

/** In exact mode, until the running test ends. `prefix` is a command that runs it, such as `ip netns exec`. */
export const startCoordinator = (args: string[], prefix: string[] = []) =>
  serveCommand([...prefix, ...HEADSHARD, "coordinator", "--worker-port=0", "--dtype=float32", ...args], { env });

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
