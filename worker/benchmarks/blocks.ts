// Attention of a prompt's last chunk over block lists, and over all its entries.
import type { Addon } from "../../kernels/addon.ts";
import { Device } from "../../kernels/device.ts";
import type { Attention, PageDirectory } from "../../kernels/program.ts";
import { PageDirectoryWriter } from "../kv/page-directory.ts";
import { Random } from "../selftest/random.ts";
import {
  ALONE,
  type AttentionSettings,
  fillCache,
  layerBytesOf,
  PAGE_ENTRIES,
  randomQueries,
  WORKING_SET_BYTES,
} from "./random-cache.ts";
import type { Variant } from "./variants.ts";

export interface Sparsity {
  block: number;
  /** Whether each query head has a list of its own, or shares its cache head's. */
  perQueryHead: boolean;
  /** The share of dense's entries to aim for. */
  density: number;
}

/** Random blocks before `diagonal`, ascending, and then that one, of which causal rows read half. */
function chooseBlocks(random: Random, diagonal: number, density: number): number[] {
  const kept = random.permutation(diagonal).slice(0, Math.floor(density * (diagonal + 0.5)));
  return [...kept.sort((one, other) => one - other), diagonal];
}

/** Each call gives its seconds. A block must be whole pages, and divide both `rows` and the context. */
export class ChunkBench {
  private readonly lists: PageDirectoryWriter;
  private readonly attentionOver: ReturnType<typeof randomQueries>;
  private readonly whole: PageDirectory;
  private readonly random = new Random(0);
  private calls = 0;

  private constructor(
    private readonly device: Device,
    private readonly variant: Variant,
    private readonly cache: Awaited<ReturnType<typeof fillCache>>,
    private readonly context: number,
    private readonly rows: number,
  ) {
    this.lists = new PageDirectoryWriter(device, [], ALONE);
    this.attentionOver = randomQueries(device, variant, rows);
    this.whole = cache.describe(rows);
  }

  /** `calls` bounds the layers that are worth filling. */
  static async open(
    addon: Addon,
    variant: Variant,
    { form, threads, context }: AttentionSettings,
    rows: number,
    calls: number,
  ) {
    const device = new Device(addon, { form, threads, exact: false });
    try {
      const layers = Math.min(Math.ceil(WORKING_SET_BYTES / layerBytesOf(variant, context)), calls);
      const bench = new ChunkBench(device, variant, await fillCache(device, variant, layers, context), context, rows);
      // The first call also makes the kernel's scratch space.
      await bench.dense();
      return bench;
    } catch (error) {
      device.close();
      throw error;
    }
  }

  close(): void {
    this.device.close();
  }

  dense(): Promise<number> {
    return this.time(this.whole, this.attentionOver(this.nextLayer()));
  }

  /** Also gives the density, as counted from the lists. */
  async sparse({ block, perQueryHead, density }: Sparsity) {
    const { lists, context, rows } = this;
    const { directory } = this.cache;
    const planes = this.nextLayer();
    const heads = perQueryHead ? this.variant.queryHeads : planes[0].count;
    const blockPages = block / PAGE_ENTRIES;
    const listOf = (list: number, blocks: number[]) => {
      const first = directory.pagesOffset(0, list);
      const pagesOf = (index: number) =>
        directory.words.ints.subarray(first + index * blockPages).subarray(0, blockPages);
      return { pagesOffset: lists.push(blocks.flatMap((index) => [...pagesOf(index)])), length: blocks.length * block };
    };

    lists.begin(0, 0);
    const sequences = [];
    let entries = 0;
    for (let position = context - rows; position < context; position += block) {
      const chosen = Array.from({ length: heads }, () => chooseBlocks(this.random, position / block, density));
      const own = planes.flatMap(({ first, count }) =>
        chosen.map((blocks, head) => listOf(first + Math.floor((head * count) / heads), blocks)),
      );
      sequences.push({ rows: block, lists: own });
      for (const { length } of own.slice(0, heads)) entries += block * (length - (block - 1) / 2);
    }
    const overBlocks = lists.overBlocks(sequences, true);
    lists.upload();
    const attention = this.attentionOver(
      planes.map(({ pool }, plane) => ({ pool, first: plane * heads, count: heads })),
    );
    const denseEntries = heads * rows * (context - (rows - 1) / 2);
    return { seconds: await this.time(overBlocks, attention), density: entries / denseEntries };
  }

  /** As in a model, a call does not find its entries in the processor's cache. */
  private nextLayer() {
    const { caches } = this.cache;
    return caches[this.calls++ % caches.length];
  }

  private async time(directory: PageDirectory, attention: Attention): Promise<number> {
    this.device.program.attend(this.rows, directory, attention);
    const start = performance.now();
    await this.device.run();
    return (performance.now() - start) / 1000;
  }
}
