// How the command that started a rank tells a busy one from one that is stuck.
import { readFileSync } from "node:fs";

export const PULSE_MS = 500;
export const STUCK_AFTER_PULSES = 4;

/** Of its main thread, as /proc spells it. */
function stateOf(pid: number): string | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
    return stat[stat.lastIndexOf(")") + 2];
  } catch {
    return undefined;
  }
}

/**
 * A rank that serves sends a pulse from its event loop, which the kernels never hold up. One that misses some while it is
 * asleep or stopped is stuck; one that computes, or waits for a core or a disk, is not. Before its first pulse it may sleep.
 * Pulses are counted, not timed, so that being suspended along with the rank does not count.
 */
export class PulseWatch {
  private readonly timer = setInterval(() => this.check(), PULSE_MS).unref();
  private stuckStates = ["T"];
  private hasBeaten = false;
  private missed = 0;

  constructor(
    private readonly pid: number,
    private readonly onStuck: () => void,
  ) {}

  beat(): void {
    this.hasBeaten = true;
    this.stuckStates = ["T", "S"];
  }

  stop(): void {
    clearInterval(this.timer);
  }

  private check(): void {
    const isIdle = !this.hasBeaten && this.stuckStates.includes(stateOf(this.pid) ?? "");
    this.missed = isIdle ? this.missed + 1 : 0;
    this.hasBeaten = false;
    if (this.missed === STUCK_AFTER_PULSES) this.onStuck();
  }
}
