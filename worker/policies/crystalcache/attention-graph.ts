import { View } from "../../../kernels/view.ts";
import type { LoadContext } from "../../models/context.ts";
import type { Turn } from "../shared/retainer.ts";
import type { Workbench } from "../shared/workbench.ts";
import { clipped } from "./trunks.ts";

export interface Edge {
  to: number;
  weight: number;
}

const SALIENT_HEADS = 3;
const WITHIN_BLOCK = { count: 8, threshold: 0.3 };
const ACROSS_BLOCKS = { count: 4, threshold: 0.02 };
/** The host takes the weights of this many rows at a time. */
const STRIP_ROWS = 128;

/** Keeps a token's strongest edges, in falling order. Of equal ones, the first offered stays. */
function offer(edges: Edge[], to: number, weight: number, most: number): void {
  if (edges.length === most && weight <= edges[most - 1].weight) return;
  let place = Math.min(edges.length, most - 1);
  for (; place > 0 && edges[place - 1].weight < weight; place--) edges[place] = edges[place - 1];
  edges[place] = { to, weight };
}

/** What one layer's attention says of a prompt's tokens, a block at a time. */
export class AttentionGraph {
  readonly saliences: number[] = [];
  /** By the token that recorded them. */
  readonly edges: Edge[][] = [];

  constructor(
    private readonly context: LoadContext,
    private readonly layer: number,
  ) {}

  async addBlock({ attention, bench, position }: Turn): Promise<void> {
    const { config, shard } = this.context;
    const start = this.saliences.length;
    const size = position - start;
    const columnSums = bench.upload("mass", new Float32Array(config.queryHeads * size)).splitHeads(config.queryHeads);
    const ownSums = columnSums.headRange(shard.queryHeads.start, shard.queryHeads.count);
    const square = new Float32Array(size * size);
    const strip = new Float32Array(STRIP_ROWS * position);
    for (let first = 0; first < size; first += STRIP_ROWS) {
      const count = Math.min(STRIP_ROWS, size - first);
      const entries = start + first + count;
      const overHeads = bench.cleared("strip", count, entries);
      attention.record(this.layer, { entries, rows: { start: first, count } }, (weights, row, rows) => {
        bench.program.sumRows(rows, weights.columns(start, first + count), ownSums.columns(0, first + count));
        const byHead = new View(weights.buffer, weights.offset, weights.headStride, entries, rows, weights.rowStride);
        bench.program.sumRows(
          weights.heads,
          byHead,
          new View(overHeads.buffer, row * entries, 0, entries, rows, entries),
        );
      });
      bench.program.allReduce(count, overHeads);
      await bench.run();
      bench.read(overHeads, count * entries, strip);
      for (let row = 0; row < count; row++) {
        const weights = strip.subarray(row * entries, (row + 1) * entries);
        this.edges.push(this.edgesAcrossBlocks(weights.subarray(0, start)));
        square.set(unitLength(weights.subarray(start)), (first + row) * size);
      }
    }
    const sums = await bench.sumOverRanks(bench.read(columnSums, config.queryHeads * size));
    for (let token = 0; token < size; token++) {
      const byHead = Float32Array.from({ length: config.queryHeads }, (_, head) => sums[head * size + token]);
      this.saliences.push(
        clipped(
          byHead
            .sort()
            .slice(-SALIENT_HEADS)
            .reduce((sum, value) => sum + value),
        ),
      );
    }
    await this.addEdgesWithinBlock(bench, square, start, size);
  }

  private edgesAcrossBlocks(overHeads: Float32Array): Edge[] {
    const heads = this.context.config.queryHeads;
    const least = ACROSS_BLOCKS.threshold * heads;
    const edges: Edge[] = [];
    for (let to = 0; to < overHeads.length; to++) {
      if (overHeads[to] > least) offer(edges, to, overHeads[to] / heads, ACROSS_BLOCKS.count);
    }
    return edges;
  }

  /** The cosines of the rows are logits with the rows as both queries and keys. They are symmetric, so half will do. */
  private async addEdgesWithinBlock(
    bench: Workbench,
    square: Float32Array,
    start: number,
    size: number,
  ): Promise<void> {
    const rows = bench.upload("square", square, size);
    const cosines = bench.floats("strip", size, size);
    const cache = {
      pool: { type: "float32", buffer: rows.buffer, pageEntries: size, width: size } as const,
      first: 0,
      count: 1,
    };
    for (let first = 0; first < size; first += STRIP_ROWS) {
      const end = Math.min(first + STRIP_ROWS, size);
      const keys = [{ cache, columns: { start: 0, count: end }, queries: rows.fromRow(first).columns(0, end) }];
      const directory = bench.directory.overPagedFloats(end - first, 1, end, true);
      bench.program.logits(end - first, directory, { keys, scale: 1 }, cosines.fromRow(first).columns(0, end));
    }
    await bench.run();
    bench.read(cosines, size * size, square);
    const within = Array.from({ length: size }, (): Edge[] => []);
    for (let row = 0; row < size; row++) {
      for (let other = 0; other < row; other++) {
        const cosine = square[row * size + other];
        if (!(cosine > WITHIN_BLOCK.threshold)) continue;
        offer(within[row], start + other, cosine, WITHIN_BLOCK.count);
        offer(within[other], start + row, cosine, WITHIN_BLOCK.count);
      }
    }
    for (const [row, edges] of within.entries()) this.edges[start + row].push(...edges);
  }
}

function unitLength(values: Float32Array): Float32Array {
  let squares = 0;
  for (let place = 0; place < values.length; place++) squares += values[place] ** 2;
  const factor = squares > 0 ? 1 / Math.sqrt(squares) : 0;
  for (let place = 0; place < values.length; place++) values[place] *= factor;
  return values;
}
