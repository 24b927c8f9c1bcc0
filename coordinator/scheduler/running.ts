import type { Chunk, ChunkResult, KvReport } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { TokenUpdate } from "../engine/engine.ts";
import type { BlockGeometry } from "./block-geometry.ts";
import type { BlockTable } from "./block-ledger.ts";
import { KvMeter, type KvSizes } from "./kv-meter.ts";
import { RetentionRun } from "./retention-run.ts";
import type { Progress, Sequence } from "./sequence.ts";

/** A sequence from its admission until it ends or is preempted. In a step it has a chunk, or its policy acts, or it is paused. */
export class Running {
  /** The step in flight may still fill blocks worth keeping, so the sequence closes when it ends. */
  cancelled = false;
  /** Its turn in the step in flight. With neither, it is paused. */
  chunk?: Chunk;
  acting = false;
  readonly retention?: RetentionRun;
  private readonly meter: KvMeter;
  /** Policies treat the prompt apart, and the meter counts a chunk as all prompt or all reply. */
  private readonly stopsAfterPrompt: boolean;
  /** Entries before this position are exact, or are being made so. */
  private rectifiedTo: number;
  /** A reply that ends with its first token waits for the policy, so that its usage shows what that does. */
  private lastProgress?: Progress;

  /** `sparedAtPeak` is what its policy saves at the least, in blocks, while its known tokens are computed. */
  constructor(
    readonly sequence: Sequence,
    readonly table: BlockTable,
    private readonly sparedAtPeak: number,
    geometry: BlockGeometry,
    sizes: KvSizes,
  ) {
    const { prefill, decode, retention } = sequence.request;
    this.stopsAfterPrompt = Boolean(prefill || decode || retention || sizes.countsReads);
    this.retention = retention && new RetentionRun(retention);
    this.rectifiedTo = sequence.promptEnd;
    const cachedLength = Math.min(table.end * geometry.blockTokens, sequence.promptEnd);
    this.meter = new KvMeter(geometry, sizes, sequence.promptEnd, sequence.addedTokens, cachedLength);
  }

  get isPaused(): boolean {
    return !this.chunk && !this.acting;
  }

  get spared(): number {
    return Math.max(this.sparedAtPeak, this.table.spared);
  }

  get mustAct(): boolean {
    return this.sequence.computed === this.retention?.limit;
  }

  /** Set if its last token is drawn, and only an act remains. */
  get lastUpdate(): TokenUpdate | undefined {
    return this.withKv(this.lastProgress);
  }

  /** The position that its next chunk may reach, drafts included. */
  get limit(): number {
    const { computed, promptEnd, request } = this.sequence;
    const stop = this.retention?.limit ?? Number.POSITIVE_INFINITY;
    if (computed < promptEnd) return this.stopsAfterPrompt ? Math.min(stop, promptEnd) : stop;
    return request.decode ? Math.max(computed + 1, this.rectifiedTo) : stop;
  }

  /** The fewest rows of a chunk: a prefill policy may need a whole block. */
  get fewestRows(): number {
    const { computed, alignment } = this.sequence;
    return this.mustAct ? 1 : Math.min(alignment - (computed % alignment), this.rowsToLimit);
  }

  /** The length of its next chunk, given at least `fewestRows`. */
  chunkLength(offered: number): number {
    const { computed, alignment, promptEnd, request } = this.sequence;
    const longest = computed < promptEnd ? request.prefill?.reading.longestChunk : undefined;
    const rows = Math.min(offered, longest ?? offered);
    return rows >= this.rowsToLimit ? this.rowsToLimit : rows - ((computed + rows) % alignment);
  }

  /** The earliest position that may yet be computed, and whose window must therefore stay. */
  get earliestPosition(): number {
    const { computed, request } = this.sequence;
    return request.decode?.reading.rectifyEvery ? Math.min(computed, this.rectifiedTo) : computed;
  }

  /** Goes back over the tokens that were decoded sparsely, once there are enough or a policy is to act on them. */
  rewindIfDue(): void {
    const { sequence, rectifiedTo } = this;
    const every = sequence.request.decode?.reading.rectifyEvery;
    if (!every || sequence.computed - rectifiedTo < (this.mustAct ? 1 : every)) return;
    this.rectifiedTo = sequence.computed;
    sequence.computed = rectifiedTo;
  }

  planChunk(length: number): Chunk {
    const { sequence } = this;
    const chunk = sequence.nextChunk(this.table.sequenceId, length);
    chunk.rectifies = sequence.computed >= sequence.promptEnd && sequence.computed < this.rectifiedTo;
    this.retention?.mark(chunk, sequence.tokens);
    this.chunk = chunk;
    return chunk;
  }

  endChunk(chunk: Chunk, result: ChunkResult, reports: readonly KvReport[]): TokenUpdate | undefined {
    const progress = this.sequence.advance(chunk, result, !this.retention?.takeScores(chunk, result.tokens));
    this.meter.add(reports, chunk);
    if (!progress?.finish || !this.mustAct || this.sequence.computed > this.sequence.promptEnd)
      return this.withKv(progress);
    this.lastProgress = progress;
    return undefined;
  }

  endAct(reports: readonly KvReport[]): TokenUpdate | undefined {
    this.retention?.pass(reports);
    this.meter.add(reports);
    return this.lastUpdate;
  }

  private get rowsToLimit(): number {
    return Math.min(this.sequence.knownLength, this.limit) - this.sequence.computed;
  }

  private withKv(progress: Progress | undefined): TokenUpdate | undefined {
    if (!progress) return undefined;
    const { computed } = this.sequence;
    const kept = progress.finish && this.retention?.keptPositions?.at(computed);
    return { ...progress, kv: this.meter.usage(computed), ...(kept && { kept }) };
  }
}
