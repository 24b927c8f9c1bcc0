import type { Stop } from "../../common/policies/retention/schedule.ts";
import type { Act, Chunk, KvReport, TokenResult } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { RetentionRequest } from "../engine/engine.ts";
import type { BlockGeometry } from "./block-geometry.ts";
import { KeptPositions } from "./kept-positions.ts";

/** The blocks of the first cache group that a sequence is spared at its peak on the way to `end`, against a dense one. */
export function sparedAtPeak({ schedule }: RetentionRequest, geometry: BlockGeometry, end: number): number {
  let [spared, peak] = [0, 0];
  for (let stop = schedule.stopAfter(0); stop && stop.position < end; stop = schedule.stopAfter(stop.position)) {
    const blocks = geometry.blocksFor(stop.position);
    peak = Math.max(peak, blocks - spared);
    if (stop.kept !== undefined)
      spared = Math.max(spared, geometry.sparedBlocks(blocks, geometry.blocksFor(stop.kept)));
  }
  return Math.min(geometry.blocksFor(end) - peak, spared);
}

/** How much of a sequence may come from the prefix cache: the policy must see its own rows computed. */
export function reusableUnder({ schedule }: RetentionRequest): number {
  const { position = Number.POSITIVE_INFINITY, watched = 0, scored } = schedule.stopAfter(0) ?? {};
  return position - Math.max(watched, scored ? scored + 1 : 0);
}

/** An open sequence's way through the stops of its retention policy. A preempted one starts over, and meets the same. */
export class RetentionRun {
  stop?: Stop;
  readonly keptPositions?: KeptPositions;
  private logprob = 0;

  constructor(private readonly request: RetentionRequest) {
    this.stop = request.schedule.stopAfter(0);
    this.keptPositions = request.reportKept ? new KeptPositions(request.schedule.order) : undefined;
  }

  /** No chunk may run past it. */
  get limit(): number {
    return this.stop?.position ?? Number.POSITIVE_INFINITY;
  }

  /** Asks for what the next stop needs of a chunk's rows. */
  mark(chunk: Chunk, tokens: readonly number[]): void {
    if (!this.stop) return;
    const { position, watched, scored } = this.stop;
    if (watched) chunk.watch = { start: position - watched, count: watched };
    if (!scored) return;
    const firstRow = Math.max(chunk.position, position - scored - 1);
    chunk.scoreTargets = tokens.slice(firstRow + 1, chunk.position + chunk.tokens.length + 1);
  }

  /** Returns whether the scores were the stop's, and not the client's. */
  takeScores(chunk: Chunk, scores: readonly TokenResult[]): boolean {
    if (!this.stop?.scored) return false;
    // Scores run to the chunk's last row, and at the stop that one predicts a token beyond it.
    const beyond = chunk.position + chunk.tokens.length === this.stop.position ? 1 : 0;
    for (const { logprob } of scores.slice(0, scores.length - beyond)) this.logprob += logprob;
    return true;
  }

  act(sequenceId: number): Act {
    const { position, kept } = this.stop as Stop;
    return { sequenceId, position, kept, logprob: this.logprob };
  }

  pass(reports: readonly KvReport[]): void {
    this.keptPositions?.update(this.limit, reports);
    this.stop = this.request.schedule.stopAfter(this.limit);
    this.logprob = 0;
  }
}
