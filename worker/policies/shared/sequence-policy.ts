import { readsInWindow } from "../../../common/model/cache-layout.ts";
import type { Act, Chunk, KvReport } from "../../../proto/generated/headshard/worker/v1/worker.ts";
import type { SequenceCache } from "../../kv/sequence-cache.ts";
import type { LoadContext, Segment } from "../../models/context.ts";
import { AttentionWeights } from "./attention-weights.ts";
import { CacheEditor } from "./cache-editor.ts";
import { Recording, type RecordingBuffers } from "./recording.ts";
import type { Retainer } from "./retainer.ts";
import type { Unit } from "./units.ts";
import type { Workbench } from "./workbench.ts";

/** What all of a rank's sequences with a policy share. */
export interface PolicyTools {
  context: LoadContext;
  layers: ReadonlyMap<number, readonly Unit[]>;
  bench: Workbench;
  buffers: RecordingBuffers;
}

/** Puts one sequence's retainer into effect: in the forward pass, and at its stops. */
export class SequencePolicy {
  private readonly units: readonly Unit[];
  private recording?: Recording;
  private entriesRead = 0;

  constructor(
    private readonly tools: PolicyTools,
    private readonly retainer: Retainer,
    private readonly cache: SequenceCache,
    private readonly reportsKept: boolean,
  ) {
    this.units = [...tools.layers.values()].flat();
  }

  /** Cuts a chunk wherever what its rows read changes. The sequence must already end with the chunk. */
  segments({ position, tokens, watch: positions }: Chunk, firstRow: number): Segment[] {
    const { watch, spans } = this.retainer;
    if (watch && positions) {
      this.recording ??= new Recording(watch, positions, [...this.tools.layers.keys()], this.tools.buffers);
    }
    const end = position + tokens.length;
    const segments: Segment[] = [];
    this.entriesRead = 0;
    for (let start = position; start < end; ) {
      const rows = Math.min(end - start, spans ? spans.block - (start % spans.block) : end);
      const record = this.recording?.recorder(start, firstRow + start - position, rows);
      const gaps = spans && this.gapsAt(start, spans);
      const plain = !record && !gaps && !this.cache.edited;
      segments.push({ position: start, rows, record, gaps, plain });
      this.countReads(start, rows, gaps);
      start += rows;
    }
    return segments;
  }

  async act({ sequenceId, position, kept, logprob }: Act): Promise<KvReport> {
    const { context, layers, bench } = this.tools;
    const { cache, recording } = this;
    bench.directory.begin(0, 0);
    const editor = new CacheEditor(layers, cache, context.cache, bench);
    await this.retainer.act({
      position,
      kept: kept ?? undefined,
      logprob,
      cache: editor,
      attention: new AttentionWeights(context, bench, cache, recording),
      recording,
      bench,
    });
    if (typeof kept === "number") {
      cache.edited = true;
      await editor.finish();
    }
    this.release();
    return { ...this.report(sequenceId), entriesRead: 0, kept: this.reportsKept ? editor.report() : [] };
  }

  /** After a chunk. */
  report(sequenceId: number): KvReport {
    return { sequenceId, ...this.tools.context.cache.heldBy(this.cache), entriesRead: this.entriesRead, kept: [] };
  }

  release(): void {
    this.recording?.release();
    this.recording = undefined;
  }

  private lengthAt({ lists }: Unit, position: number): number {
    return this.cache.groups[0].lengths[lists[0].list] - (this.cache.position - position);
  }

  private gapsAt(position: number, { block, reads }: NonNullable<Retainer["spans"]>): Segment["gaps"] {
    const lengths = new Int32Array(this.cache.groups[0].lengths.length);
    for (const unit of this.units) {
      const gap = this.lengthAt(unit, position) - reads(unit.layer, unit.index, position);
      for (const { list } of unit.lists) lengths[list] = gap;
    }
    return { start: block, lengths };
  }

  private countReads(position: number, rows: number, gaps: Segment["gaps"]): void {
    const { config, shard } = this.tools.context;
    const [horizon, windowHorizon] = this.cache.horizons;
    for (const unit of this.units) {
      const earlier = horizon
        ? position - horizon
        : this.lengthAt(unit, position) - (gaps?.lengths[unit.lists[0].list] ?? 0);
      this.entriesRead += unit.queryHeads * rows * (earlier + (rows + 1) / 2);
    }
    for (const { attention } of config.layers) {
      if (!attention.window) continue;
      const earlier = position - windowHorizon;
      const reads = readsInWindow(earlier + rows, attention.window) - readsInWindow(earlier, attention.window);
      this.entriesRead += shard.queryHeads.count * reads;
    }
  }
}
