import type { Act, Chunk, SequenceToOpen } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { Seats } from "./seats.ts";
import type { Sequence } from "./sequence.ts";
import type { StepBudget } from "./step-budget.ts";

/** Shares out one step: who starts, and how many rows each sequence gets. */
export class StepPlanner {
  readonly chunks: Chunk[] = [];
  readonly acts: Act[] = [];
  readonly openSequences: SequenceToOpen[] = [];

  constructor(
    private readonly seats: Seats,
    private readonly budget: StepBudget,
  ) {}

  fill(): void {
    if (this.isolateSuspect()) return;
    const { seats, budget } = this;
    for (let place = 0; budget.left > 0; place++) {
      const isPastLive = seats.running[place]?.sequence.isBackground ?? true;
      if (!(isPastLive && this.admitAt(place))) {
        const entry = seats.running.at(place);
        if (!entry || !seats.givesTurn(entry)) return;
      }
      if (!this.makeTurn(place)) return;
    }
  }

  private isolateSuspect(): boolean {
    const { running, waiting } = this.seats;
    const isSuspect = ({ suspicion }: Sequence) => suspicion.isolates;
    let place = running.findIndex(({ sequence }) => isSuspect(sequence));
    const head = waiting.all.at(0);
    if (place < 0 && head && isSuspect(head)) {
      place = head.isBackground ? running.length : running.findLastIndex(({ sequence }) => !sequence.isBackground) + 1;
      if (!this.seat(head, place)) return false;
    }
    return place >= 0 && this.makeTurn(place);
  }

  private admitAt(place: number): boolean {
    const { seats, budget } = this;
    const head = seats.waiting.all.at(0);
    // Among those that run, a live one comes before every background one, and a background one after all.
    const fits = head?.isBackground ? place === seats.running.length : !seats.running[place - 1]?.sequence.isBackground;
    if (!fits) return false;
    const sequence = budget.hasLongPrompt ? this.shortWaiting().at(0)?.sequence : head;
    return sequence !== undefined && !sequence.suspicion.isolates && this.seat(sequence, place);
  }

  /** Background sequences from `place` on give up their seats, their pages and their rows to it. */
  private seat(sequence: Sequence, place: number): boolean {
    const { seats, budget } = this;
    if (sequence.remoteBlocks === "pending" || sequence.isHeld || sequence.promptAlignment > budget.room) return false;
    const isCrowded = () => budget.left <= seats.running.length - place || !seats.hasRoomFor(sequence);
    while (seats.running.length > place && isCrowded()) seats.preemptLast();
    const opening = seats.admit(sequence, place);
    if (opening) this.openSequences.push(opening);
    return opening !== undefined;
  }

  /** Preempts later sequences for the room that it needs. False, if it had to give way itself. */
  private makeTurn(place: number): boolean {
    const { seats, budget } = this;
    for (; place < seats.running.length; seats.preemptLast()) {
      const entry = seats.running[place];
      // It is held, or waits for a step with room for its block.
      if (entry.sequence.isHeld || entry.fewestRows > budget.room) return true;
      const turn = seats.beginTurn(entry, Math.max(entry.fewestRows, this.rowsFor(place)));
      if (!turn) continue;
      if ("tokens" in turn) this.chunks.push(turn);
      else this.acts.push(turn);
      const rows = "tokens" in turn ? turn.tokens.length : 1;
      budget.spend(turn.position, rows, seats.running.length - 1 - place);
      budget.hasLongPrompt ||= entry.sequence.rowsLeft > Math.max(rows, seats.shortRows);
      return true;
    }
    return false;
  }

  /** Each later sequence is left one row. A long prompt leaves up to half of the rest to short ones. */
  private rowsFor(place: number): number {
    const { running, shortRows } = this.seats;
    const { sequence } = running[place];
    let kept = running.length - 1 - place;
    if (sequence.rowsLeft > shortRows) {
      const ranksWith = (other: Sequence) => sequence.isBackground || !other.isBackground;
      const later = running.slice(place + 1).map(({ sequence }) => ({ sequence, rows: sequence.rowsLeft - 1 }));
      const waiting = this.shortWaiting();
      const starting = waiting.length > 0 && this.seats.hasRoomFor(waiting[0].sequence) ? waiting : [];
      const wanted = [...later, ...starting]
        .filter(({ sequence, rows }) => rows <= shortRows && ranksWith(sequence))
        .reduce((sum, { rows }) => sum + rows, 0);
      kept += Math.min(wanted, Math.floor((this.budget.left - kept) / 2));
    }
    return this.budget.rowsAt(sequence.computed, kept);
  }

  private shortWaiting(): { sequence: Sequence; rows: number }[] {
    const { seats } = this;
    return seats.waiting
      .peersOfHead()
      .map((sequence) => ({ sequence, rows: seats.rowsToStart(sequence) }))
      .filter(({ rows }) => rows <= seats.shortRows);
  }
}
