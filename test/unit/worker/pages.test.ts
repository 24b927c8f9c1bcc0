import fc from "fast-check";
import { expect, test } from "vitest";
import { PageAllocator } from "../../../worker/kv/page-allocator.ts";
import { CheckedCache } from "../../support/kernels/checked-cache.ts";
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

test("each sequence and cached block keeps its entries while others grow, shrink, share and leave", () => {
  const device = anyTarget.open();
  const steps = actions("open", "extend", "extend", "shorten", "release", "cache", "cache", "evict", "close");
  const tokenSplits = fc
    .integer({ min: 1, max: 3 })
    .chain((count) => fc.record({ count: fc.constant(count), index: fc.nat(count - 1) }));
  const property = fc.property(fc.integer({ min: 1, max: 4 }), tokenSplits, steps, (blockSize, tokenSplit, steps) => {
    const cache = new CheckedCache(device, blockSize, tokenSplit);
    for (const [kind, first, second] of steps) {
      const sequence = cache.sequences[(first >> 1) % cache.sequences.length];
      if (kind === "open" || !sequence) cache.open(second % 4);
      else if (kind === "extend") cache.extend(sequence, second % 20);
      else if (kind === "shorten") cache.shorten(sequence, second % 10);
      else if (kind === "release") cache.releaseBefore(sequence, first % 2, second);
      else if (kind === "cache") cache.cacheBlock(sequence, first % 2, second);
      else if (kind === "evict") cache.evict(second);
      else cache.close(sequence);
      cache.check();
    }
  });
  fc.assert(property, { seed: 2 });
});
