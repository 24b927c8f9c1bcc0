// "BFLA: Block-Filtered Long-Context Attention Mechanism"
import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import { BlockAttention, rangesOf } from "./shared/block-attention.ts";
import { blockwise, coverWeight } from "./shared/blockwise.ts";
import type { ReadingPolicy } from "./shared/selector.ts";

type Settings = ReadingSettings<"bfla">;

function mix(value: number): number {
  const first = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const second = Math.imul(first ^ (first >>> 13), 0xc2b2ae35);
  return (second ^ (second >>> 16)) >>> 0;
}

/** The blocks that a cache head reads whatever their scores. */
export function isRescued(
  { band, stride, random, salt }: Settings,
  head: number,
  rowBlock: number,
  keyBlock: number,
): boolean {
  if (keyBlock === 0 || keyBlock >= rowBlock - band) return true;
  if (stride > 0 && (131 * rowBlock + 17 * keyBlock + salt) % stride === 0) return true;
  return (
    random > 0 &&
    [head, rowBlock, keyBlock].reduce((state, value) => mix((state + value + 0x9e3779b9) | 0), salt) / 2 ** 32 < random
  );
}

/** One query head's blocks, from the scores of its rows' groups against those of the keys. */
export function chooseByMass(groupRows: readonly Float32Array[], groupsPerBlock: number, mass: number): Uint8Array {
  const groups = groupRows[0].length;
  const scores = new Float64Array(Math.ceil(groups / groupsPerBlock)).fill(Number.NEGATIVE_INFINITY);
  for (const row of groupRows) {
    for (let group = 0; group < groups; group++) {
      const block = Math.floor(group / groupsPerBlock);
      if (row[group] > scores[block]) scores[block] = row[group];
    }
  }
  const largest = scores.reduce((most, score) => Math.max(most, score));
  const powers = scores.map((score) => Math.exp(score - largest));
  const sum = powers.reduce((total, power) => total + power);
  return coverWeight(
    powers.map((power) => power / sum),
    mass,
  );
}

export const bfla: ReadingPolicy<Settings> = (tools) => {
  const { bench, context } = tools;
  const { config, shard, shards } = context;
  const sparse = new BlockAttention(tools);
  const perCacheHead = config.queryHeads / config.cacheHeads;
  // Ranks that share a cache head need each other's scores for the union.
  const gathers = shard.rankCount > config.cacheHeads;
  const scored = gathers ? { start: 0, count: config.queryHeads } : shard.queryHeads;

  return (settings, span) =>
    blockwise(settings, span, (rows, layer, place, factsOf) => {
      const { block, group, band, mass } = settings;
      if (rows.position + rows.count <= (band + 2) * block) return false;
      const [groupRows, groups] = [rows.count, rows.position + rows.count].map((count) => Math.ceil(count / group));
      sparse.attend(rows, layer, place, ({ directory, attention }) => {
        const flat = bench.floats("cell scores", groupRows, scored.count * groups);
        const own = flat
          .splitHeads(scored.count)
          .headRange(shard.queryHeads.start - scored.start, shard.queryHeads.count);
        bench.program.scoreCells(rows.count, directory, attention, { size: group, antidiagonal: false, block }, own);
        if (gathers) {
          const columns = shards.map(({ queryHeads }) => ({
            start: queryHeads.start * groups,
            count: queryHeads.count * groups,
          }));
          bench.program.allGather(groupRows, columns, flat);
        }
        return () => {
          const scores = bench.read(flat, groupRows * flat.width);
          const readsOf = (rowBlock: number, place: number) => {
            const { end, isDense } = factsOf(rowBlock);
            const [head, start] = [shard.cacheHeads.start + place, rowBlock * block];
            const choices = Array.from({ length: perCacheHead }, (_, index) => {
              const column = (head * perCacheHead + index - scored.start) * groups;
              const ownRows = Array.from({ length: Math.ceil((end - start) / group) }, (_, row) => {
                const at = ((start - rows.position) / group + row) * flat.width + column;
                return scores.subarray(at, at + Math.ceil(end / group));
              });
              return chooseByMass(ownRows, block / group, mass);
            });
            const keeps = (keyBlock: number) =>
              isDense || choices.some((kept) => kept[keyBlock]) || isRescued(settings, head, rowBlock, keyBlock);
            return { ranges: rangesOf(block, end, keeps) };
          };
          return { block, heads: shard.cacheHeads.count, grain: block, readsOf };
        };
      });
      return true;
    });
};
