import { setImmediate as nextTurn } from "node:timers/promises";
import type { SequenceEvent } from "../scheduler/scheduler.ts";
import type { Sequence } from "../scheduler/sequence.ts";
import { OverloadedError } from "./engine.ts";
import { UpdateStream } from "./update-stream.ts";

export interface QueueLimits {
  /** Live requests that wait or run. */
  requests: number;
  /** Prompt tokens of live requests that have no token yet. */
  tokens: number;
}

interface Ticket {
  stream: UpdateStream;
  arrivedAt: number;
  queueSeconds?: number;
  isAnswered: boolean;
}

/** The engine's unfinished requests and their readers, whichever replica has them. */
export class OpenRequests {
  private readonly tickets = new Map<Sequence, Ticket>();
  /** Each settles when its reader has had the end, or has left. */
  private readonly readers = new Set<Promise<void>>();
  private liveCount = 0;
  private queuedTokens = 0;

  get sequences(): Sequence[] {
    return [...this.tickets.keys()];
  }

  has(sequence: Sequence): boolean {
    return this.tickets.has(sequence);
  }

  checkRoom(count: number, limits: QueueLimits): void {
    const { liveCount, queuedTokens } = this;
    // A request with more choices than the limit would otherwise be told to try again for ever.
    if (liveCount > 0 && liveCount + count > limits.requests) {
      throw new OverloadedError(
        `the queue is full: ${liveCount} requests wait or run, and ${count} more would pass --max-num-queued-reqs ${limits.requests}`,
      );
    }
    if (queuedTokens >= limits.tokens) {
      throw new OverloadedError(
        `the queue is full: ${queuedTokens} prompt tokens wait, and --max-num-queued-tokens is ${limits.tokens}`,
      );
    }
  }

  /** `onAbandon` is called if the reader gives up before the end. */
  open(sequence: Sequence, signal: AbortSignal, onAbandon: () => void): UpdateStream {
    const stream = new UpdateStream(signal, () => {
      this.forget(sequence);
      onAbandon();
    });
    // A fork has no prompt to wait for.
    const isAnswered = sequence.hasStarted;
    this.tickets.set(sequence, { stream, arrivedAt: performance.now(), isAnswered });
    this.count(sequence, 1, isAnswered ? 0 : 1);
    this.readers.add(stream.read);
    void stream.read.then(() => this.readers.delete(stream.read));
    return stream;
  }

  markStarted(sequences: readonly Sequence[]): void {
    const now = performance.now();
    for (const ticket of sequences.map((sequence) => this.tickets.get(sequence))) {
      if (ticket) ticket.queueSeconds ??= (now - ticket.arrivedAt) / 1000;
    }
  }

  deliver(event: SequenceEvent): void {
    const { sequence } = event;
    const ticket = this.tickets.get(sequence);
    if (!ticket) return;
    if ("error" in event || event.update.finish) this.forget(sequence);
    else if (!ticket.isAnswered) this.count(sequence, 0, -1);
    const { stream, isAnswered, queueSeconds } = ticket;
    ticket.isAnswered = true;
    if ("error" in event) stream.fail(event.error);
    else stream.push(isAnswered ? event.update : { ...event.update, queueSeconds });
  }

  async allRead(): Promise<void> {
    // A reader's last update may set off the other choices of its prompt.
    for (; this.readers.size > 0; await nextTurn()) await Promise.all(this.readers);
  }

  private forget(sequence: Sequence): void {
    this.count(sequence, -1, this.tickets.get(sequence)?.isAnswered ? 0 : -1);
    this.tickets.delete(sequence);
    sequence.masks?.close();
  }

  private count(sequence: Sequence, requests: number, prompts: number): void {
    if (sequence.isBackground) return;
    this.liveCount += requests;
    this.queuedTokens += prompts * sequence.request.prompt.length;
  }
}
