import fc from "fast-check";
import { expect, test } from "vitest";
import { KvCache } from "../../../worker/kv/kv-cache.ts";
import { PageAllocator } from "../../../worker/kv/page-allocator.ts";
import type { PageLists } from "../../../worker/kv/page-lists.ts";
import { anyTarget } from "../../support/kernels/devices.ts";
import { times } from "../../support/random.ts";

const actions = <Kind extends string>(...kinds: Kind[]) =>
  fc.array(fc.tuple(fc.constantFrom(...kinds), fc.nat(), fc.nat()), { maxLength: 80, size: "max" });

test("the allocator agrees with a count of each page's users, and refuses misuse", () => {
  const steps = actions("take", "share", "release", "cache", "uncache");
  const property = fc.property(fc.integer({ min: 1, max: 6 }), steps, (size, steps) => {
    const allocator = new PageAllocator(size);
    // The last stands for a page outside the pool.
    const users = times(size + 1, () => ({ holders: 0, cached: false }));
    const isFree = (page: number) => page < size && users[page].holders === 0 && !users[page].cached;
    for (const [kind, choice] of steps) {
      const page = choice % users.length;
      const { holders, cached } = users[page];
      const allowed = {
        take: times(size, isFree).includes(true),
        share: holders > 0 || cached,
        release: holders > 0,
        cache: holders > 0 && !cached,
        uncache: cached,
      };
      if (!allowed[kind]) {
        expect(() => allocator[kind](page)).toThrow(/page/);
      } else if (kind === "take") {
        const taken = allocator.take();
        expect(isFree(taken)).toBe(true);
        users[taken].holders = 1;
      } else {
        allocator[kind](page);
        if (kind === "share" || kind === "release") users[page].holders += kind === "share" ? 1 : -1;
        else users[page].cached = kind === "cache";
      }
      const held = users.filter((user) => user.holders > 0).length;
      const free = times(size, isFree).filter(Boolean).length;
      expect(allocator.counts()).toEqual({ free, held, cached: size - free - held });
    }
  });
  fc.assert(property, { seed: 1 });
});

test("returned pages go out before untouched ones", () => {
  const allocator = new PageAllocator(100);
  const [first] = times(3, () => allocator.take());
  allocator.release(first);
  expect(allocator.take()).toBe(first);
});

test("each sequence and cached block keeps its entries while others grow, share and leave", () => {
  const device = anyTarget.open();
  const [layers, heads, poolBlocks] = [2, 2, 40];
  const listCount = layers * heads;
  const steps = actions("open", "extend", "extend", "cache", "evict", "close");
  const property = fc.property(fc.integer({ min: 1, max: 4 }), steps, (blockSize, steps) => {
    const cache = new KvCache(device, { layers, heads, width: 1, exact: true, blockSize, poolBlocks });
    // A block is the stamps of its entries. Sequences that share a block hold the same array.
    const sequences: { lists: PageLists; blocks: number[][] }[] = [];
    const cached = new Map<number, number[]>();
    const memory = new Map<string, string>();
    const slotOf = ({ pages, stride }: PageLists, list: number, entry: number) =>
      `${pages[list * stride + Math.floor(entry / blockSize)]} ${entry % blockSize}`;
    let stamp = 0;

    for (const [kind, first, second] of steps) {
      const sequence = sequences[first % sequences.length];
      if (kind === "open" || !sequence) {
        const shared = [...cached].slice(0, second % 8);
        sequences.push({ lists: cache.open(shared.map(([id]) => id)), blocks: shared.map(([, block]) => block) });
      } else if (kind === "extend") {
        const count = Math.min(second % 14, (cache.usage().freePages / listCount) * blockSize);
        const length = sequence.blocks.flat().length;
        sequence.lists.extend(count);
        for (let entry = length; entry < length + count; entry++) {
          if (entry % blockSize === 0) sequence.blocks.push([]);
          sequence.blocks.at(-1)?.push(++stamp);
          for (let list = 0; list < listCount; list++)
            memory.set(slotOf(sequence.lists, list, entry), `${list} ${stamp}`);
        }
      } else if (kind === "cache") {
        const index = second % (sequence.blocks.length + 1);
        const block = sequence.blocks[index];
        const keep = () => cache.cacheBlock(++stamp, sequence.lists, index);
        if (block?.length !== blockSize || [...cached.values()].includes(block)) {
          expect(keep).toThrow(/not full|cached already/);
        } else {
          keep();
          cached.set(stamp, block);
        }
      } else if (kind === "evict") {
        const id = [...cached.keys()][second % cached.size];
        if (cached.delete(id)) cache.evictBlock(id);
        expect(() => cache.evictBlock(id)).toThrow("is not cached");
      } else {
        sequence.lists.release();
        sequences.splice(sequences.indexOf(sequence), 1);
      }

      const intact = sequences.every(({ lists, blocks }) => {
        const stamps = blocks.flat();
        const holds = (list: number) =>
          stamps.every((own, at) => memory.get(slotOf(lists, list, at)) === `${list} ${own}`);
        return lists.lengths.every((length, list) => length === stamps.length && holds(list));
      });
      expect(intact).toBe(true);
      const held = new Set(sequences.flatMap(({ blocks }) => blocks));
      const used = new Set([...held, ...cached.values()]);
      expect(cache.usage()).toEqual({
        freePages: listCount * (poolBlocks - used.size),
        heldPages: listCount * held.size,
        cachedPages: listCount * (used.size - held.size),
        usedBytes: `${listCount * used.size * blockSize * 4}`,
      });
    }
  });
  fc.assert(property, { seed: 2 });
});
