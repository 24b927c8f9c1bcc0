import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { packageRoot } from "../../common/installation.ts";

export const HEADSHARD = [process.execPath, join(packageRoot, "bin", "headshard.js")];
export const FREE_PORTS = ["--port=0", "--grpc-port=0"];

interface Options {
  cwd?: string;
  env?: NodeJS.ProcessEnv;
  input?: string | Buffer;
}

export async function runCommand([program, ...args]: string[], { input, ...options }: Options = {}) {
  const child = spawn(program, args, options);
  child.stdin.end(input);
  const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, "close")]);
  return { code: code as number | null, stdout, stderr };
}

export interface Serving {
  child: ChildProcess;
  http: string;
  grpc: string;
  model: string;
  /** Where a coordinator listens for workers. */
  workers: string;
  /** Settles when the server has exited. */
  stderr: Promise<string>;
}

/** Runs a serving command on free ports until the running test ends. */
export async function serveCommand([program, ...args]: string[], options: Options = {}): Promise<Serving> {
  const child = spawn(program, [...args, ...FREE_PORTS, "--json"], options);
  const closed = once(child, "close");
  const stderr = text(child.stderr);
  onTestFinished(async () => {
    child.kill("SIGINT");
    await closed;
  });
  for await (const line of createInterface(child.stdout)) return { child, stderr, ...JSON.parse(line) };
  throw new Error(`the server did not start: ${await stderr}`);
}
