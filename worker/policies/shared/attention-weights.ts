import { unitCount, unitsOn } from "../../../common/model/cache-units.ts";
import type { KeyPart } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { SequenceCache } from "../../kv/sequence-cache.ts";
import type { LoadContext } from "../../models/context.ts";
import type { Recording } from "./recording.ts";
import type { Watch } from "./retainer.ts";
import type { Workbench } from "./workbench.ts";

/** The weights of this many floats are made at a time, which bounds their memory whatever the context. */
const TILE_FLOATS = 2 ** 21;
const FEWEST_TILE_ROWS = 8;

export const tileRows = (heads: number, entries: number) =>
  Math.max(FEWEST_TILE_ROWS, Math.floor(TILE_FLOATS / heads / entries));

const queryWidth = ({ queries }: KeyPart) => queries.heads * queries.width;

/** The key parts, with their queries side by side in `stored`. */
function withQueriesIn(stored: View, keys: readonly KeyPart[]): KeyPart[] {
  return keys.map((part, place) => ({
    ...part,
    queries: stored.columns(place === 0 ? 0 : queryWidth(keys[0]), queryWidth(part)).splitHeads(part.queries.heads),
  }));
}

/** Records the queries as they meet the cache: rotated and, for a latent cache, absorbed. */
export function watchQueries({ cache }: LoadContext, only?: number): Watch {
  const keysOf = (layer: number) => cache.layers[layer].reader?.keys ?? [];
  return {
    width: (layer) => (layer === (only ?? layer) ? keysOf(layer).reduce((sum, part) => sum + queryWidth(part), 0) : 0),
    record(program, layer, firstRow, rows, target) {
      for (const [place, stored] of withQueriesIn(target, keysOf(layer)).entries()) {
        program.copy(rows, keysOf(layer)[place].queries.fromRow(firstRow), stored.queries);
      }
    },
  };
}

export interface WeightOptions {
  /** The softmax covers no more of each list. It must be the same on every rank. */
  entries: number;
  /** Of the watched rows. Default: all. */
  rows?: { start: number; count: number };
  /** Counts the weights of each row and head that reach this share of its largest. */
  peaks?: { ratio: number; counts: View };
}

/** The attention of a sequence's watched queries, computed again from the cache. */
export class AttentionWeights {
  constructor(
    private readonly context: LoadContext,
    private readonly bench: Workbench,
    private readonly sequence: SequenceCache,
    private readonly recording?: Recording,
  ) {}

  /** Records the weights a few rows at a time, as [row][query head][entry], for `visit` to record what it wants of them. */
  record(layer: number, options: WeightOptions, visit: (weights: View, firstRow: number, rows: number) => void): void {
    const { bench, recording } = this;
    const { reader, planes } = this.context.cache.layers[layer];
    const queries = recording?.views.get(layer);
    if (!reader || !recording || !queries) throw new Error(`the queries of layer ${layer} were not watched`);
    const { entries, peaks, rows = { start: 0, count: recording.positions.count } } = options;
    const heads = this.context.shard.queryHeads.count;
    const tile = Math.min(rows.count, tileRows(heads, entries));
    const weights = bench.floats("weights", tile, heads * entries).splitHeads(heads);
    const { over, wants } = bench.directory.overEarlierRows(this.sequence, planes);
    this.context.cache.pager?.need(wants());
    for (let done = 0; done < rows.count; done += tile) {
      const [first, count] = [rows.start + done, Math.min(tile, rows.count - done)];
      const keys = withQueriesIn(queries.fromRow(first), reader.keys);
      bench.program.logits(
        count,
        over(recording.positions.start + first, count),
        { keys, scale: reader.scale },
        weights,
      );
      bench.program.softmax(count, weights, peaks && { ...peaks, counts: peaks.counts.fromRow(done) });
      visit(weights, done, count);
    }
  }

  /** For each of the rank's units, each entry's weight summed over the rows and all the unit's query heads. */
  async massByUnit(layer: number, options: WeightOptions): Promise<Float32Array[]> {
    const { bench, context } = this;
    const { config, shard } = context;
    const { entries } = options;
    const heads = shard.queryHeads.count;
    const byHead = bench.upload("mass", new Float32Array(heads * entries)).splitHeads(heads);
    this.record(layer, options, (weights, _, rows) => bench.program.sumRows(rows, weights, byHead));
    await bench.run();
    const mass = bench.read(byHead, heads * entries);

    const own = unitsOn(config, layer, shard);
    const units = unitCount(config, layer);
    const shared = shard.rankCount > units;
    let sums: Float32Array = new Float32Array((shared ? units : own.count) * entries);
    const offsetOf = (place: number) => ((shared ? own.start : 0) + place) * entries;
    for (let head = 0; head < heads; head++) {
      const offset = offsetOf(Math.floor((head * own.count) / heads));
      for (let entry = 0; entry < entries; entry++) sums[offset + entry] += mass[head * entries + entry];
    }
    if (shared) sums = await bench.sumOverRanks(sums);
    return Array.from({ length: own.count }, (_, place) => sums.subarray(offsetOf(place), offsetOf(place) + entries));
  }
}
