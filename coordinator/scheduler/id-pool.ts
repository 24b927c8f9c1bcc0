/** Reuses ids, so that they stay small however long the server runs. */
export class IdPool {
  private readonly unused: number[] = [];
  private next = 0;

  take(): number {
    return this.unused.pop() ?? this.next++;
  }

  giveBack(ids: readonly number[]): void {
    for (const id of ids) this.unused.push(id);
  }
}
