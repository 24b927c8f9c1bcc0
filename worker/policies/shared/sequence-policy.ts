import { readsInWindow } from "../../../common/model/cache-layout.ts";
import type { Act, Chunk, KvReport } from "../../../proto/generated/headshard/worker/v1/worker.ts";
import type { SequenceCache } from "../../kv/sequence-cache.ts";
import type { Segment } from "../../models/context.ts";
import { AttentionWeights } from "./attention-weights.ts";
import { CacheEditor } from "./cache-editor.ts";
import { Recording } from "./recording.ts";
import type { Retainer } from "./retainer.ts";
import { Rows } from "./rows.ts";
import type { PolicyTools, Selector } from "./selector.ts";
import type { Unit } from "./units.ts";

export interface ChosenPolicies {
  retainer?: Retainer;
  reportsKept?: boolean;
  prefill?: Selector;
  decode?: Selector;
  /** Where `prefill` ends and `decode` starts. */
  decodeFrom: number;
}

/** Puts one sequence's policies into effect: in the forward pass, and at its stops. */
export class SequencePolicy {
  private readonly units: readonly Unit[];
  private recording?: Recording;
  private entriesRead = 0;

  constructor(
    private readonly tools: PolicyTools,
    private readonly chosen: ChosenPolicies,
    private readonly cache: SequenceCache,
  ) {
    this.units = [...tools.layers.values()].flat();
  }

  /** Before the chunk's tokens have their places. */
  prepare(chunk: Chunk): Promise<void> | undefined {
    const { decode } = this.chosen;
    return decode?.prepare && this.selectorFor(chunk) === decode ? decode.prepare(this.editor()) : undefined;
  }

  /** Cuts a chunk wherever what its rows read changes. The sequence must already end with the chunk. */
  segments(chunk: Chunk, firstRow: number): Segment[] {
    const { position, tokens, watch: positions } = chunk;
    const { watch, spans } = this.chosen.retainer ?? {};
    if (watch && positions) this.recording ??= new Recording(watch, positions, this.tools);
    const end = position + tokens.length;
    const segments: Segment[] = [];
    const selector = this.selectorFor(chunk);
    const block = selector?.block ?? 1;
    this.entriesRead = 0;
    for (let start = position; start < end; ) {
      const rows = Math.min(
        end - start,
        spans ? spans.block - (start % spans.block) : end,
        start % block ? block - (start % block) : end,
      );
      segments.push(this.segment(start, rows, firstRow + start - position, selector));
      start += rows;
    }
    return segments;
  }

  async act({ sequenceId, position, kept, logprob }: Act): Promise<KvReport> {
    const { context, bench } = this.tools;
    const { cache, recording, chosen } = this;
    const editor = this.editor();
    const attention = new AttentionWeights(context, bench, cache, recording);
    await chosen.retainer?.act({
      position,
      kept: kept ?? undefined,
      logprob,
      cache: editor,
      attention,
      recording,
      bench,
    });
    if (typeof kept === "number") {
      cache.edited = true;
      await editor.finish();
      this.release();
    }
    this.endRecording();
    return { ...this.report(sequenceId), entriesRead: 0, kept: chosen.reportsKept ? editor.report() : [] };
  }

  /** After a chunk. */
  report(sequenceId: number): KvReport {
    return { sequenceId, ...this.tools.context.cache.heldBy(this.cache), entriesRead: this.entriesRead, kept: [] };
  }

  release(): void {
    this.endRecording();
    this.chosen.prefill?.forget?.();
    this.chosen.decode?.forget?.();
  }

  private endRecording(): void {
    this.recording?.release();
    this.recording = undefined;
  }

  private editor(): CacheEditor {
    this.tools.bench.directory.begin(0, 0);
    return new CacheEditor(this.tools, this.cache);
  }

  private selectorFor({ position, rectifies }: Chunk): Selector | undefined {
    const { prefill, decode, decodeFrom, retainer } = this.chosen;
    if (position >= decodeFrom) return rectifies ? undefined : decode;
    const isThinned = this.cache.edited || retainer?.splitsPrompt || retainer?.spans !== undefined;
    return prefill?.needsEveryToken && isThinned ? undefined : prefill;
  }

  private segment(position: number, count: number, firstRow: number, selector?: Selector): Segment {
    const { tools, cache, chosen } = this;
    const spans = chosen.retainer?.spans;
    const gaps = spans && this.gapsAt(position, spans);
    const readsOf = (units: readonly Unit[]) => this.denseReads(units, position, count, gaps);
    this.entriesRead += readsOf(this.units) + this.windowReads(position, count);
    const rows = new Rows(tools, cache, position, count, firstRow, (entries) => {
      this.entriesRead += entries;
    });
    const watch = this.recording?.recorder(position, firstRow, count);
    const observer = selector === chosen.decode ? undefined : chosen.decode;
    return {
      position,
      rows: count,
      gaps,
      plain: !watch && !gaps && !cache.edited && !selector && !observer?.observe,
      record(program, layer) {
        watch?.(program, layer);
        if (tools.layers.has(layer)) observer?.observe?.(rows, layer);
      },
      attendSparsely: (layer, place) => {
        const units = tools.layers.get(layer);
        if (!units || !selector?.attend(rows, layer, place)) return false;
        this.entriesRead -= readsOf(units);
        return true;
      },
    };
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

  private denseReads(units: readonly Unit[], position: number, rows: number, gaps: Segment["gaps"]): number {
    const [horizon] = this.cache.horizons;
    return units.reduce((sum, unit) => {
      const earlier = horizon
        ? position - horizon
        : this.lengthAt(unit, position) - (gaps?.lengths[unit.lists[0].list] ?? 0);
      return sum + unit.queryHeads * rows * (earlier + (rows + 1) / 2);
    }, 0);
  }

  private windowReads(position: number, rows: number): number {
    const { config, shard } = this.tools.context;
    const earlier = position - this.cache.horizons[1];
    return config.layers.reduce((sum, { attention: { window = 0 } }) => {
      return sum + shard.queryHeads.count * (readsInWindow(earlier + rows, window) - readsInWindow(earlier, window));
    }, 0);
  }
}
