import { type ChildProcess, spawn } from "node:child_process";
import { closeSync } from "node:fs";
import { installationEnvironment, workerEntry } from "../../common/installation.ts";
import { openNamelessFile } from "./nameless-file.ts";

const STDERR = 2;

/** One local rank. It exits when its standard input closes, so it cannot outlive this process. */
export class WorkerProcess {
  /** Resolves to how it ended, as in "exited with code 1". */
  readonly ended: Promise<string>;
  private readonly child: ChildProcess;

  constructor(environment: Record<string, string>, sharedFile?: number) {
    this.child = spawn(process.execPath, ["--max-semi-space-size=2", workerEntry], {
      env: { ...process.env, ...installationEnvironment, ...environment },
      stdio: ["pipe", STDERR, STDERR, ...(sharedFile === undefined ? [] : [sharedFile])],
    });
    this.ended = new Promise((resolve) => {
      this.child.on("error", (error) => resolve(`could not be run: ${error.message}`));
      this.child.on("exit", (code, signal) => resolve(signal ? `was killed by ${signal}` : `exited with code ${code}`));
    });
  }

  /** Asks it to exit, and kills it if it lingers. */
  async stop(graceMs: number): Promise<void> {
    this.child.stdin?.destroy();
    const timer = setTimeout(() => this.child.kill("SIGKILL"), graceMs);
    await this.ended;
    clearTimeout(timer);
  }
}

export function spawnWorkers(rankCount: number, coordinator: string, secret: string): WorkerProcess[] {
  const sharedFile = rankCount > 1 ? openNamelessFile() : undefined;
  try {
    return Array.from({ length: rankCount }, (_, rank) => {
      const environment = {
        HEADSHARD_WORKER_COORDINATOR: coordinator,
        HEADSHARD_WORKER_RANK: String(rank),
        HEADSHARD_WORKER_SECRET: secret,
      };
      return new WorkerProcess(environment, sharedFile);
    });
  } finally {
    if (sharedFile !== undefined) closeSync(sharedFile);
  }
}
