import { spawn } from "node:child_process";
import { constants } from "node:os";
import type { Readable } from "node:stream";
import { UserError } from "../../common/errors.ts";

const KEPT_LOG_CHARACTERS = 600;
const STOP_DEADLINE_MS = 10_000;

export interface Started<T> {
  /** What `whenReady` gave. */
  ready: T;
  pid: number;
  secondsUntilReady: number;
  stderr: Readable;
  stop(): Promise<void>;
}

/** Exiting, unlike dying of the signal, stops the servers. */
export function exitOnSignals(): void {
  for (const signal of ["SIGINT", "SIGTERM"] as const) {
    process.on(signal, () => process.exit(128 + constants.signals[signal]));
  }
}

/** Starts a server that ends with this process. `whenReady` is told through its signal if the server exits. */
export async function startProcess<T>(
  [program, ...args]: string[],
  env: NodeJS.ProcessEnv,
  whenReady: (stdout: Readable, exited: AbortSignal) => Promise<T>,
): Promise<Started<T>> {
  const startedAt = performance.now();
  const child = spawn(program, args, { env, stdio: ["ignore", "pipe", "pipe"] });
  const kill = () => child.kill("SIGKILL");
  process.on("exit", kill);
  let log = "";
  child.stderr.on("data", (bytes) => {
    log = (log + bytes).slice(-KEPT_LOG_CHARACTERS);
  });
  child.on("error", (error) => {
    log = error.message;
  });
  const exited = new AbortController();
  const closed = new Promise<void>((resolve) => child.on("close", () => resolve())).then(() => {
    process.off("exit", kill);
    exited.abort();
  });
  const stop = async () => {
    child.kill();
    const deadline = setTimeout(kill, STOP_DEADLINE_MS);
    await closed;
    clearTimeout(deadline);
  };
  try {
    const ready = await whenReady(child.stdout, exited.signal);
    child.stdout.resume();
    const secondsUntilReady = (performance.now() - startedAt) / 1000;
    return { ready, pid: child.pid as number, secondsUntilReady, stderr: child.stderr, stop };
  } catch (error) {
    const diedByItself = exited.signal.aborted;
    await stop();
    if (!diedByItself) throw error;
    if (child.pid === undefined) throw new UserError(`cannot run ${program} (${log})`);
    const ending = child.signalCode ?? `status ${child.exitCode}`;
    throw new UserError(`${program} ended with ${ending} before it was ready: ${log.trim().split("\n").at(-1)}`);
  }
}
