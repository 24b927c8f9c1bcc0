import type { Chunk, ChunkResult, KvReport } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { TokenUpdate } from "../engine/engine.ts";
import type { BlockGeometry } from "./block-geometry.ts";
import type { BlockTable } from "./block-ledger.ts";
import { KvMeter, type KvSizes } from "./kv-meter.ts";
import { RetentionRun } from "./retention-run.ts";
import type { Progress, Sequence } from "./sequence.ts";

/** A sequence from its admission until it ends or is preempted. In each step it has a chunk, or its policy acts. */
export class Running {
  /** The step in flight may still fill blocks worth keeping, so the sequence closes when it ends. */
  cancelled = false;
  /** Of the step in flight, unless that is an act. */
  chunk?: Chunk;
  readonly retention?: RetentionRun;
  private readonly meter: KvMeter;
  /** Where the policy takes the prompt to end. */
  private readonly promptEnd: number;
  /** A reply that ends with its first token waits for the policy, so that its usage shows what that does. */
  private lastProgress?: Progress;

  /** `sparedAtPeak` is what its policy saves at the least, in blocks, while its known tokens are computed. */
  constructor(
    readonly sequence: Sequence,
    readonly table: BlockTable,
    readonly sparedAtPeak: number,
    geometry: BlockGeometry,
    sizes: KvSizes,
  ) {
    const { retention } = sequence.request;
    this.retention = retention && new RetentionRun(retention);
    this.promptEnd = sequence.promptLength - (retention?.holdout ?? 0);
    const cachedLength = Math.min(table.end * geometry.blockTokens, this.promptEnd);
    this.meter = new KvMeter(geometry, sizes, this.promptEnd, sequence.addedTokens, cachedLength);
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
    const { retention, sequence, promptEnd } = this;
    if (!retention) return Number.POSITIVE_INFINITY;
    return sequence.computed < promptEnd ? Math.min(retention.limit, promptEnd) : retention.limit;
  }

  planChunk(length: number): Chunk {
    this.chunk = this.sequence.nextChunk(this.table.sequenceId, length);
    this.retention?.mark(this.chunk, this.sequence.tokens);
    return this.chunk;
  }

  endChunk(chunk: Chunk, result: ChunkResult, reports: readonly KvReport[]): TokenUpdate | undefined {
    const progress = this.sequence.advance(chunk, result, !this.retention?.takeScores(chunk, result.tokens));
    this.meter.add(reports, chunk);
    if (!progress?.finish || !this.mustAct || this.sequence.computed > this.promptEnd) return this.withKv(progress);
    this.lastProgress = progress;
    return undefined;
  }

  endAct(reports: readonly KvReport[]): TokenUpdate | undefined {
    this.retention?.pass(reports);
    this.meter.add(reports);
    return this.lastUpdate;
  }

  private withKv(progress: Progress | undefined): TokenUpdate | undefined {
    if (!progress) return undefined;
    const { computed } = this.sequence;
    const kept = progress.finish && this.retention?.keptPositions?.at(computed);
    return { ...progress, kv: this.meter.usage(computed), ...(kept && { kept }) };
  }
}
