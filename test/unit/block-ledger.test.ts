import fc from "fast-check";
import { expect, test } from "vitest";
import { BlockGeometry } from "../../coordinator/scheduler/block-geometry.ts";
import { BlockHashes } from "../../coordinator/scheduler/block-hashes.ts";
import { BlockLedger, type BlockTable } from "../../coordinator/scheduler/block-ledger.ts";
import { EvictionQueue } from "../../coordinator/scheduler/eviction-queue.ts";
import { PrefixIndex } from "../../coordinator/scheduler/prefix-index.ts";
import { tokensFrom } from "../support/token-requests.ts";

const ONE_TOKEN_BLOCKS = { blockSize: 1, decodeContextParallelSize: 1, maxNumBatchedTokens: 8 };
const geometry = new BlockGeometry({ ...ONE_TOKEN_BLOCKS, groups: [{ layers: [0] }] });

function filled(ledger: BlockLedger, tokens: number[]): BlockTable {
  const table = ledger.open(new BlockHashes(tokens, 1), { length: 0, blocks: [[]] });
  ledger.resize(table, tokens.length);
  ledger.share(table, tokens.length);
  return table;
}

test("a shared block is held until its last holder closes", () => {
  const ledger = new BlockLedger(geometry, 4);
  const first = filled(ledger, [1, 2]);
  const hashes = new BlockHashes([1, 3], 1);
  const second = ledger.open(hashes, ledger.index.longestPrefix(hashes, 2));
  ledger.close(first);
  expect(ledger.usage).toEqual({ free: 2, held: 1, cached: 1 });
  ledger.close(second);
  expect(ledger.usage).toEqual({ free: 2, held: 0, cached: 2 });
});

test("a private copy takes the place of an evicted original when it closes", () => {
  const ledger = new BlockLedger(geometry, 2);
  const [original, copy] = [filled(ledger, [1]), filled(ledger, [1])];
  ledger.close(original);
  filled(ledger, [2]);
  expect(ledger.index.longestPrefix(copy.hashes, 1).length).toBe(0);
  ledger.close(copy);
  expect(ledger.index.longestPrefix(copy.hashes, 1).length).toBe(1);
  const cachedIds = ledger.takeChanges().cacheBlocks.map(({ blockId }) => blockId);
  expect(new Set(cachedIds).size).toBe(3);
});

test("the prefix found is the longest whose next token has every block that it reads", () => {
  const anyGroup = fc.record({
    window: fc.option(fc.integer({ min: 1, max: 9 }), { nil: undefined, freq: 3 }),
    missing: fc.array(fc.nat(11), { maxLength: 4 }),
  });
  const property = fc.property(fc.array(anyGroup, { minLength: 1, maxLength: 3 }), fc.nat(12), (groups, most) => {
    const layered = groups.map(({ window }, layer) => ({ window, layers: [layer] }));
    const cache = new PrefixIndex(new BlockGeometry({ ...ONE_TOKEN_BLOCKS, blockSize: 2, groups: layered }));
    const hashes = new BlockHashes(tokensFrom(0, 24), 2);
    for (const [group, { missing }] of groups.entries()) {
      for (const index of tokensFrom(0, 12).filter((index) => !missing.includes(index))) {
        cache.add({ id: 0, group, index, hash: hashes.at(index), holders: 0 });
      }
    }
    const blocksRead = (length: number) =>
      groups.map(({ window = 99 }) => {
        const positions = tokensFrom(0, 2 * length).filter((position) => 2 * length - position < window);
        return [...new Set(positions.map((position) => position >> 1))];
      });
    const isWhole = (length: number) =>
      blocksRead(length).every((read, group) => !read.some((index) => groups[group].missing.includes(index)));
    const { length, blocks } = cache.longestPrefix(hashes, most);
    expect(length).toBe(tokensFrom(0, most + 1).findLast(isWhole));
    expect(blocks.map((own) => own.map(({ index }) => index))).toEqual(blocksRead(length));
  });
  fc.assert(property, { seed: 11, numRuns: 500 });
});

test("the eviction queue keeps the order of a plain list", () => {
  const anyMove = fc.tuple(fc.constantFrom("touch", "touch", "remove", "take"), fc.nat(6));
  const property = fc.property(fc.array(anyMove, { maxLength: 60, size: "max" }), (moves) => {
    const queue = new EvictionQueue<number>();
    let list: number[] = [];
    for (const [move, item] of moves) {
      if (move === "take") {
        if (list.length > 0) expect(queue.takeOldest()).toBe(list.shift());
      } else {
        queue[move](item);
        list = [...list.filter((other) => other !== item), ...(move === "touch" ? [item] : [])];
      }
      expect(queue.size).toBe(list.length);
    }
  });
  fc.assert(property, { seed: 7 });
});
