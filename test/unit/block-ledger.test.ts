import fc from "fast-check";
import { expect, test } from "vitest";
import { BlockHashes } from "../../coordinator/scheduler/block-hashes.ts";
import { BlockLedger, type BlockTable } from "../../coordinator/scheduler/block-ledger.ts";
import { EvictionQueue } from "../../coordinator/scheduler/eviction-queue.ts";

function filled(ledger: BlockLedger, tokens: number[]): BlockTable {
  const table = ledger.open(new BlockHashes(tokens, 1), []);
  ledger.grow(table, tokens.length);
  ledger.share(table, tokens.length);
  return table;
}

test("a shared block is held until its last holder closes", () => {
  const ledger = new BlockLedger(4);
  const first = filled(ledger, [1, 2]);
  const hashes = new BlockHashes([1, 3], 1);
  const second = ledger.open(hashes, ledger.findPrefix(hashes, 2));
  ledger.close(first);
  expect(ledger.usage).toEqual({ free: 2, held: 1, cached: 1 });
  ledger.close(second);
  expect(ledger.usage).toEqual({ free: 2, held: 0, cached: 2 });
});

test("a private copy takes the place of an evicted original when it closes", () => {
  const ledger = new BlockLedger(2);
  const [original, copy] = [filled(ledger, [1]), filled(ledger, [1])];
  ledger.close(original);
  filled(ledger, [2]);
  expect(ledger.findPrefix(copy.hashes, 1)).toHaveLength(0);
  ledger.close(copy);
  expect(ledger.findPrefix(copy.hashes, 1)).toHaveLength(1);
  const cachedIds = ledger.takeChanges().cacheBlocks.map(({ blockId }) => blockId);
  expect(new Set(cachedIds).size).toBe(3);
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
