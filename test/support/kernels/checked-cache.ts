import { expect } from "vitest";
import type { AttentionConfig, ModelConfig } from "../../../common/model/config.ts";
import type { Shard } from "../../../common/model/shard-plan.ts";
import type { Device } from "../../../kernels/device.ts";
import { KvCache } from "../../../worker/kv/kv-cache.ts";
import type { SequenceCache } from "../../../worker/kv/sequence-cache.ts";
import { sum } from "./formulas.ts";

/** Tied layers with two heads: each has two lists in a pool of width 3, and one for its rotary key in a pool of width 2. */
const LAYER_WIDTHS = [3, 3, 2];
/** Two layers see everything, and one has a window. */
const WIDTHS_BY_GROUP = [[...LAYER_WIDTHS, ...LAYER_WIDTHS], LAYER_WIDTHS];
const POOL_BLOCKS = 40;
const CONFIG = {
  cacheHeads: 2,
  layers: [undefined, 8, undefined].map((window) => ({
    attention: { kind: "tied", headSize: 3, rope: { frequencies: [[1]] }, window } as AttentionConfig,
  })),
} as ModelConfig;

/** Holders of a shared block have the same object. It has the stamp of each position, this rank's or not. */
interface Block {
  group: number;
  index: number;
  stamps: number[];
}

interface Sequence {
  cache: SequenceCache;
  position: number;
  /** By group, those that it still holds. */
  blocks: Block[][];
  /** It cannot go back before this position: earlier blocks were shared or released. */
  settled: number;
}

/** A KvCache beside a model of what it should hold. */
export class CheckedCache {
  readonly sequences: Sequence[] = [];
  private readonly cache: KvCache;
  private readonly cached = new Map<number, Block>();
  private readonly memory = new Map<string, string>();
  /** The positions in a block. */
  private readonly span: number;
  private stamp = 0;

  constructor(
    device: Device,
    private readonly blockSize: number,
    private readonly tokenSplit: Shard["tokenSplit"],
  ) {
    const shard = { cacheHeads: { start: 0, count: 2 }, tokenSplit } as Shard;
    this.cache = new KvCache(device, CONFIG, shard, { exact: true, blockSize, poolBlocks: POOL_BLOCKS });
    this.span = blockSize * tokenSplit.count;
  }

  /** After `blockCount` blocks, with the cached ones that end there. */
  open(blockCount: number): void {
    const shared = WIDTHS_BY_GROUP.map((_, group) => {
      const run: [number, Block][] = [];
      for (let index = blockCount - 1; index >= 0; index--) {
        const found = [...this.cached].find(([, block]) => block.group === group && block.index === index);
        if (!found) break;
        run.unshift(found);
      }
      return run;
    });
    const position = blockCount * this.span;
    const cache = this.cache.open(
      shared.map((run) => ({ ids: run.map(([id]) => id) })),
      position,
    );
    this.sequences.push({
      cache,
      position,
      settled: position,
      blocks: shared.map((run) => run.map(([, block]) => block)),
    });
  }

  extend(sequence: Sequence, wanted: number): void {
    const fullest = Math.max(
      ...WIDTHS_BY_GROUP.map((_, group) => this.used().filter((block) => block.group === group).length),
    );
    const end = sequence.position + Math.min(wanted, (POOL_BLOCKS - fullest) * this.span);
    sequence.cache.moveTo(end);
    const firstNew = this.stamp + 1;
    for (; sequence.position < end; sequence.position++) {
      for (const [group, blocks] of sequence.blocks.entries()) {
        if (sequence.position % this.span === 0)
          blocks.push({ group, index: sequence.position / this.span, stamps: [] });
        blocks[blocks.length - 1].stamps.push(++this.stamp);
      }
    }
    for (const { slot, stamp, content } of this.entriesOf(sequence))
      if (stamp >= firstNew) this.memory.set(slot, content);
  }

  shorten(sequence: Sequence, wanted: number): void {
    const end = Math.max(sequence.position - wanted, sequence.settled);
    sequence.cache.moveTo(end);
    for (; sequence.position > end; sequence.position--) {
      for (const blocks of sequence.blocks) {
        const { stamps } = blocks[blocks.length - 1];
        stamps.pop();
        if (stamps.length === 0) blocks.pop();
      }
    }
  }

  releaseBefore(sequence: Sequence, group: number, choice: number): void {
    const index = choice % (Math.floor(sequence.position / this.span) + 1);
    const lists = sequence.cache.groups[group];
    expect(() => lists.releaseBefore(Math.ceil(sequence.position / this.span) + 1)).toThrow("is not full");
    lists.releaseBefore(index);
    sequence.blocks[group] = sequence.blocks[group].filter((block) => block.index >= index);
    sequence.settled = Math.max(sequence.settled, index * this.span);
  }

  cacheBlock(sequence: Sequence, group: number, choice: number): void {
    const index = choice % (Math.floor(sequence.position / this.span) + 1);
    const block = sequence.blocks[group].find((held) => held.index === index);
    const keep = () => this.cache.cacheBlock(++this.stamp, sequence.cache, group, index);
    if (!block || this.ownStamps(block).length < this.blockSize || [...this.cached.values()].includes(block)) {
      expect(keep).toThrow(/not full|cached already/);
    } else if (block.stamps.length === this.span) {
      keep();
      this.cached.set(this.stamp, block);
      sequence.settled = Math.max(sequence.settled, (index + 1) * this.span);
    }
  }

  evict(choice: number): void {
    const id = [...this.cached.keys()][choice % this.cached.size];
    if (this.cached.delete(id)) this.cache.evictBlock(id);
    expect(() => this.cache.evictBlock(id)).toThrow("is not cached");
  }

  close(sequence: Sequence): void {
    sequence.cache.release();
    this.sequences.splice(this.sequences.indexOf(sequence), 1);
  }

  check(): void {
    for (const sequence of this.sequences) {
      const lengths = sequence.blocks.map((blocks, group) =>
        WIDTHS_BY_GROUP[group].map(() => sum(blocks.map((block) => this.ownStamps(block).length))),
      );
      expect(sequence.cache.groups.map((lists) => [...lists.lengths])).toEqual(lengths);
      expect(this.entriesOf(sequence).filter(({ slot, content }) => this.memory.get(slot) !== content)).toEqual([]);
    }
    // A block takes no pages until this rank has an entry in it.
    const widthsOf = (blocks: Block[]) =>
      blocks.flatMap((block) => (this.ownStamps(block).length > 0 ? WIDTHS_BY_GROUP[block.group] : []));
    const [held, used] = [widthsOf(this.held()), widthsOf(this.used())];
    expect(this.cache.usage()).toEqual({
      freePages: POOL_BLOCKS * WIDTHS_BY_GROUP.flat().length - used.length,
      heldPages: held.length,
      cachedPages: used.length - held.length,
      usedBytes: `${sum(used) * this.blockSize * 4}`,
    });
  }

  private held(): Block[] {
    return [...new Set(this.sequences.flatMap(({ blocks }) => blocks.flat()))];
  }

  private used(): Block[] {
    return [...new Set([...this.held(), ...this.cached.values()])];
  }

  private ownStamps({ stamps }: Block): number[] {
    return stamps.filter((_, offset) => offset % this.tokenSplit.count === this.tokenSplit.index);
  }

  private entriesOf({ cache, blocks }: Sequence) {
    return cache.groups.flatMap(({ pages, stride }, group) =>
      WIDTHS_BY_GROUP[group].flatMap((width, list) =>
        blocks[group].flatMap((block, place) =>
          this.ownStamps(block).map((stamp, offset) => ({
            slot: `${width} ${pages[list * stride + place]} ${offset}`,
            stamp,
            content: `${list} ${stamp}`,
          })),
        ),
      ),
    );
  }
}
