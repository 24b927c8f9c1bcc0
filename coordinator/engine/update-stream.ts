import type { TokenUpdate } from "./engine.ts";

/** One request's updates on their way to its reader. Those not yet read merge into one. */
export class UpdateStream implements AsyncIterableIterator<TokenUpdate> {
  private markRead: () => void = () => {};
  /** Resolves when the reader has had the end, or has left. */
  readonly read = new Promise<void>((resolve) => {
    this.markRead = resolve;
  });
  private unread?: TokenUpdate;
  private failure?: Error;
  /** Nothing more will be pushed. */
  private ended = false;
  private done = false;
  private wakers: (() => void)[] = [];

  /** `onAbandon` is called at most once, if the reader gives up while the request still runs. */
  constructor(
    private readonly signal: AbortSignal,
    private readonly onAbandon: () => void,
  ) {
    if (signal.aborted) this.abandon();
    else signal.addEventListener("abort", this.abandon);
  }

  push(update: TokenUpdate): void {
    if (this.ended) return;
    if (this.unread) {
      const { tokens } = this.unread;
      tokens.push(...update.tokens);
      Object.assign(this.unread, update, { tokens });
    } else {
      this.unread = update;
    }
    if (update.finish) this.end();
    else this.wake();
  }

  /** The reader gets the tokens so far, then the error. */
  fail(error: Error): void {
    if (this.ended) return;
    this.failure = error;
    this.end();
  }

  async next(): Promise<IteratorResult<TokenUpdate>> {
    while (!this.unread && !this.ended) await new Promise<void>((wake) => this.wakers.push(wake));
    if (this.done) return { done: true, value: undefined };
    const value = this.signal.aborted ? undefined : this.unread;
    this.unread = undefined;
    this.done = !value || value.finish !== undefined;
    if (this.done) this.abandon();
    if (value) return { done: false, value };
    throw this.signal.aborted ? this.signal.reason : this.failure;
  }

  async return(): Promise<IteratorResult<TokenUpdate>> {
    this.done = true;
    this.abandon();
    return { done: true, value: undefined };
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  private readonly abandon = (): void => {
    this.signal.removeEventListener("abort", this.abandon);
    this.markRead();
    if (this.ended) return;
    this.end();
    this.onAbandon();
  };

  private end(): void {
    this.ended = true;
    this.wake();
  }

  private wake(): void {
    for (const wake of this.wakers.splice(0)) wake();
  }
}
