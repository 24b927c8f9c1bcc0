import { type ChildProcess, type Serializable, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { closeSync } from "node:fs";
import { installationEnvironment, workerEntry } from "../installation.ts";
import { openNamelessFile } from "./nameless-file.ts";
import { PULSE_MS, PulseWatch, STUCK_AFTER_PULSES } from "./pulse.ts";
import type { LocalPlace, RankNotice, RankTask } from "./settings.ts";

const STDERR = 2;
/** Where a rank finds the file that it shares with the other local ranks. */
export const SHARED_FILE_DESCRIPTOR = 3;

/** One local rank. It exits when its standard input closes, so it cannot outlive this process, and is killed if it is stuck. */
export class RankProcess {
  /** Resolves, after its last message, to how it ended, as in "exited with code 1". */
  readonly ended: Promise<string>;
  private readonly child: ChildProcess;

  constructor(task: RankTask & LocalPlace, sharedFile?: number) {
    this.child = spawn(process.execPath, ["--max-semi-space-size=2", workerEntry], {
      env: { ...process.env, ...installationEnvironment, HEADSHARD_RANK_TASK: JSON.stringify(task) },
      stdio: ["pipe", STDERR, STDERR, sharedFile ?? "ignore", "ipc"],
    });
    let stuck: string | undefined;
    const watch = new PulseWatch(this.child.pid ?? 0, () => {
      stuck = `was stuck for ${(STUCK_AFTER_PULSES * PULSE_MS) / 1000} s`;
      this.child.kill("SIGKILL");
    });
    this.onMessage(({ pulse }: RankNotice) => pulse && watch.beat());
    this.ended = new Promise<string>((resolve) => {
      this.child.on("error", (error) => resolve(`could not be run: ${error.message}`));
      this.child.on("close", (code, signal) =>
        resolve(stuck ?? (signal ? `was killed by ${signal}` : `exited with code ${code}`)),
      );
    }).finally(() => watch.stop());
  }

  get succeeded(): boolean {
    return this.child.exitCode === 0;
  }

  onMessage<Message>(listener: (message: Message) => void): void {
    this.child.on("message", (message) => listener(message as Message));
  }

  /** A rank that is gone is reported by `ended`. */
  send(message: Serializable): void {
    this.child.send(message, () => {});
  }

  /** Asks it to exit, and kills it if it lingers. */
  async stop(graceMs: number): Promise<void> {
    this.child.stdin?.destroy();
    const timer = setTimeout(() => this.child.kill("SIGKILL"), graceMs);
    await this.ended;
    clearTimeout(timer);
  }
}

export function spawnRanks(localRanks: number, task: RankTask): RankProcess[] {
  const workerId = randomUUID();
  const sharedFile = localRanks > 1 ? openNamelessFile() : undefined;
  try {
    return Array.from(
      { length: localRanks },
      (_, localRank) => new RankProcess({ ...task, workerId, localRank, localRanks }, sharedFile),
    );
  } finally {
    if (sharedFile !== undefined) closeSync(sharedFile);
  }
}

/** For a rank's own process: what it was started for. From here on it lives no longer than its parent. */
export function takeRankTask(): RankTask & LocalPlace {
  // Ctrl-C reaches the whole process group, but it is the parent that decides when ranks stop.
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => {});
  // The pipe closes even when the parent is killed outright.
  process.stdin.on("close", () => process.exit()).resume();
  return JSON.parse(process.env.HEADSHARD_RANK_TASK ?? "");
}

export const notifyParent = (notice: RankNotice) =>
  new Promise((sent) => (process.send ? process.send(notice, sent) : sent(null)));

export function startPulse(): void {
  const beat = () => void notifyParent({ pulse: true });
  beat();
  setInterval(beat, PULSE_MS).unref();
}
