/** The calls that `Control.Abort` can end, by the ids that their clients chose. Several may share one. */
export class RunningCalls {
  private readonly byId = new Map<string, Set<AbortController>>();

  /** Gives `work` a signal that follows the call's own, and `abort` too. An end by `abort` is no failure. */
  async run(id: string, signal: AbortSignal, work: (signal: AbortSignal) => Promise<unknown>): Promise<void> {
    const controller = new AbortController();
    const namesakes = this.byId.get(id) ?? new Set();
    if (id) this.byId.set(id, namesakes.add(controller));
    const follow = () => controller.abort(signal.reason);
    signal.addEventListener("abort", follow);
    try {
      await work(controller.signal);
    } catch (error) {
      if (signal.aborted || !controller.signal.aborted) throw error;
    } finally {
      signal.removeEventListener("abort", follow);
      namesakes.delete(controller);
      if (namesakes.size === 0) this.byId.delete(id);
    }
  }

  abort(id: string): void {
    for (const controller of this.byId.get(id) ?? []) controller.abort();
  }
}
