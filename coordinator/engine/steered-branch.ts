import type { Sequence } from "../scheduler/sequence.ts";
import type { Branch, TokenUpdate } from "./engine.ts";

export interface BranchHost {
  /** Queues a fork, beside its parent if it can. */
  open(fork: Sequence): AsyncIterator<TokenUpdate>;
  /** A sequence wants a turn again. If it lost its seat while it waited, it is in no queue. */
  resume(sequence: Sequence): void;
}

export class SteeredBranch implements Branch {
  constructor(
    private readonly sequence: Sequence,
    private readonly updates: AsyncIterator<TokenUpdate>,
    private readonly host: BranchHost,
  ) {}

  async next(): Promise<TokenUpdate> {
    const { done, value } = await this.updates.next();
    if (done) throw new Error("a branch was read past its end");
    return value;
  }

  choose(token: number): void {
    this.sequence.choose(token);
    this.host.resume(this.sequence);
  }

  fork(token: number): Branch {
    const fork = this.sequence.fork(token);
    return new SteeredBranch(fork, this.host.open(fork), this.host);
  }

  close(): void {
    // The next step must not wait for it.
    this.sequence.awaitsChoice = false;
    void this.updates.return?.();
  }
}
