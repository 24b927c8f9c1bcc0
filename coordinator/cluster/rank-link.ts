import type { JoinRequest, Ready, StepResult } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { WorkerProcess } from "./worker-process.ts";
import type { RankStream } from "./worker-server.ts";

export interface RankListener {
  onReady(ready: Ready): void;
  onResult(result: StepResult): void;
  /** May be called more than once. The cause continues a sentence that begins with the rank. */
  onLost(cause: string): void;
}

/** A rank's last words, its exit and the end of its stream arrive in any order. This is the wait for the best. */
const CAUSE_WAIT_MS = 100;

/** One rank's process and stream, and what became of them. */
export class RankLink {
  /** Known once the rank has joined. */
  pid = 0;
  private stream?: RankStream;
  private ending?: string;
  private causeTimer?: NodeJS.Timeout;
  private stopping = false;

  constructor(
    private readonly worker: WorkerProcess,
    private readonly listener: RankListener,
  ) {
    void worker.ended.then((ending) => {
      this.ending = ending;
      this.reportLossSoon();
    });
  }

  get joined(): boolean {
    return this.stream !== undefined;
  }

  attach(stream: RankStream, pid: number): void {
    this.stream = stream;
    this.pid = pid;
    stream.on("data", ({ result, ready, failure }: JoinRequest) => {
      if (this.stopping) return;
      if (result) this.listener.onResult(result);
      else if (ready) this.listener.onReady(ready);
      else this.listener.onLost(`failed: ${failure ?? "it sent an unexpected message"}`);
    });
    for (const event of ["end", "cancelled", "error"]) stream.on(event, () => this.reportLossSoon());
  }

  send(message: Buffer): void {
    if (this.stream?.writable) this.stream.write(message);
  }

  /** The listener hears nothing more. */
  stop(graceMs: number): Promise<void> {
    this.stopping = true;
    clearTimeout(this.causeTimer);
    if (this.stream?.writable) this.stream.end();
    return this.worker.stop(graceMs);
  }

  private reportLossSoon(): void {
    if (this.stopping) return;
    this.causeTimer ??= setTimeout(() => this.listener.onLost(this.ending ?? "lost its connection"), CAUSE_WAIT_MS);
  }
}
