// Each calibration is checked by running the policy that it is for, against plain dense attention.
import { describe, expect, test } from "vitest";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { SALE_SHAPE, thresholdsWithin } from "../../../common/policies/reading/sale.ts";
import { anchorShares, tuneCosines } from "../../../worker/calibration/anchor-shares.ts";
import { searchStart } from "../../../worker/calibration/prefill-search.ts";
import { rungErrors } from "../../../worker/calibration/rung-errors.ts";
import { coverageTables } from "../../../worker/calibration/tile-coverage.ts";
import { LocalModel } from "../../../worker/local-model.ts";
import { KeyAnchors } from "../../../worker/policies/delta/key-anchors.ts";
import { weighByAnchors, weighByCells } from "../../../worker/policies/delta/tile-weights.ts";
import { chooseTiles } from "../../../worker/policies/delta.ts";
import { sale } from "../../../worker/policies/sale.ts";
import type { PolicyTools, Selector } from "../../../worker/policies/shared/selector.ts";
import { trianglemix } from "../../../worker/policies/trianglemix.ts";
import { fixturePath } from "../../support/checkpoint-files.ts";
import { deepModel } from "../../support/deep-model.ts";
import { times } from "../../support/random.ts";

const quietly = () => {};
const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);
const tokens = (length: number, seed: number) => times(length, (at) => 5 + ((at * at * seed + 7 * at) % 211));
/** One ends in a second chunk, and both inside a block. */
const PROMPTS = [tokens(590, 3), tokens(330, 5)];
const spanOf = (length: number) => ({ decodeFrom: length, finalLength: length });

const using = async <T>(path: string, work: (model: LocalModel) => Promise<T>) =>
  LocalModel.use(await openCheckpoint(path), { threads: 1, exact: true, length: 1024 }, work);

/** `watch` records what it likes, and the layer then attends densely. */
async function watching(
  model: LocalModel,
  prompt: number[],
  watch: (tools: PolicyTools) => (...where: Parameters<Selector["attend"]>) => void,
): Promise<void> {
  const selector = (tools: PolicyTools): Selector => {
    const record = watch(tools);
    return {
      attend(...where) {
        record(...where);
        return false;
      },
    };
  };
  for await (const _ of model.run(prompt, false, selector));
}

test.each(["tiny-llama", "variants/mla"])("sale's errors on %s are those of the policy, on the worst prompt", (name) =>
  using(fixturePath(name), async (model) => {
    const { layers, queryHeads: heads } = model.context.config;
    // Random weights attend so evenly that only high thresholds skip a block.
    const table = await rungErrors(model, PROMPTS, [0.8, 0.4, 0.2, 0.1, 0.05], quietly);
    const all = table.errors
      .flat(2)
      .filter((error) => error > 0)
      .sort((one, other) => one - other);
    const bound = 1.01 * all[Math.floor(all.length / 2)];
    const tau = thresholdsWithin(table, bound);
    expect(new Set(tau.flat()).size).toBeGreaterThan(1);

    const byPrompt = PROMPTS.map(() => layers.map(() => times(heads, () => 0)));
    for (const [index, prompt] of PROMPTS.entries()) {
      await watching(model, prompt, (tools) => {
        const { program, directory } = tools.bench;
        const policy = sale(tools)({ ...SALE_SHAPE, last: 0, tau }, spanOf(prompt.length), undefined as never);
        return (rows, layer, place) => {
          if (!policy.attend(rows, layer, place)) return;
          const attention = rows.attention(layer);
          const { width } = attention.output;
          const views = ["sparse", "dense"].map((own) =>
            tools.bench.floats(own, rows.count, heads * width).splitHeads(heads),
          );
          program.copy(rows.count, attention.output, views[0]);
          program.attend(rows.count, directory.alone(place, 0, rows.count), { ...attention, output: views[1] });
          program.pause(async () => {
            const [sparse, dense] = views.map((view) => tools.bench.read(view, rows.count * heads * width));
            for (let at = 0; at < dense.length; at++) {
              byPrompt[index][layer][Math.floor(at / width) % heads] +=
                Math.abs(sparse[at] - dense[at]) / prompt.length;
            }
          });
        };
      });
    }
    for (const [layer, own] of tau.entries()) {
      for (const [head, threshold] of own.entries()) {
        const worst = Math.max(...byPrompt.map((errors) => errors[layer][head]));
        const stated = threshold === 0 ? 0 : table.errors[layer][head][table.rungs.indexOf(threshold)];
        expect(worst).toBeLessThan(bound);
        expect(Math.abs(worst - stated)).toBeLessThan(1e-3 * stated + 1e-4);
      }
    }
  }),
);

describe("delta", () => {
  test("gives each head the least threshold whose tiles hold the coverage", () =>
    using(fixturePath("tiny-llama"), async (model) => {
      const [block, heads, rule] = [64, 6, { segment: 64, cosine: 0.2, counted: false }];
      const tables = await coverageTables(model, PROMPTS, { dpxa: 0.2, kv: 2, xattention: 2 }, [0.6, 0.9], quietly);
      type Tile = { layer: number; head: number; mass: Float64Array; dpxa: number[]; xattention: number[] };
      const tiles: Tile[] = [];
      for (const prompt of PROMPTS) {
        await watching(model, prompt, (tools) => {
          const { bench } = tools;
          const keys = new KeyAnchors(tools, rule, prompt.length);
          return (rows, layer, place) => {
            const scored = { directory: bench.directory.alone(place, 0, rows.count), attention: rows.attention(layer) };
            const end = rows.position + rows.count;
            const exact = bench.floats("exact", rows.count, heads * end).splitHeads(heads);
            bench.program.logits(rows.count, scored.directory, scored.attention, exact);
            bench.program.softmax(rows.count, exact);
            const byAnchors = weighByAnchors(bench, rows, scored, rule, keys.scan(rows, layer, scored));
            const byCells = weighByCells(bench, rows, scored, block, 8);
            bench.program.pause(async () => {
              const [weights, dpxa, cells] = [bench.read(exact, rows.count * heads * end), byAnchors(), byCells()];
              for (let tile = rows.position / block; tile * block < end; tile++) {
                for (let head = 0; head < heads; head++) {
                  const mass = new Float64Array(tile + 1);
                  for (let row = tile * block; row < Math.min(end, (tile + 1) * block); row++) {
                    const first = ((row - rows.position) * heads + head) * end;
                    for (let key = 0; key <= row; key++) mass[Math.floor(key / block)] += weights[first + key];
                  }
                  const estimates = { dpxa: Array.from(dpxa(tile, head)), xattention: Array.from(cells(tile, head)) };
                  tiles.push({ layer, head, mass, ...estimates });
                }
              }
            });
          };
        });
      }
      expect(tables.map(({ table }) => `${table.mode} ${table.coverage}`)).toEqual([
        "dpxa 0.6",
        "dpxa 0.9",
        "xattention 0.6",
        "xattention 0.9",
      ]);
      expect(tables[1].table.tau.flat().every((tau) => tau > 0 && tau < 1)).toBe(true);
      for (const { mode, coverage, tau } of tables.map(({ table }) => table)) {
        for (const [layer, head] of times(2 * heads, (at) => [Math.floor(at / heads), at % heads])) {
          const own = tiles.filter((tile) => tile.layer === layer && tile.head === head);
          const heldAt = (threshold: number) =>
            sum(own.flatMap((tile) => Array.from(chooseTiles(tile[mode], threshold), (is, at) => is * tile.mass[at]))) /
            PROMPTS.flat().length;
          expect(heldAt(tau[layer][head])).toBeGreaterThan(coverage - 1e-5);
          if (tau[layer][head] > 0) expect(heldAt(tau[layer][head] - 0.001)).toBeLessThan(coverage + 1e-5);
        }
      }
    }));

  test.each(["tiny-llama", "variants/gta"])("tunes cosines that leave the usual shares of anchors on %s", (name) =>
    using(fixturePath(name), async (model) => {
      const extremes = [2, -1].map((cosine) => ({ dpxa: cosine, kv: cosine, xattention: cosine }));
      const prompts = [tokens(576, 3)];
      const cosines = await tuneCosines(model, prompts, quietly);
      const [tuned, all, fewest] = await anchorShares(model, prompts, [cosines, ...extremes], quietly);
      expect(all).toEqual({ dpxa_key: 1, dpxa_query: 1, kv_key: 1, xattention_key: 1 });
      // The first of each segment, and among keys the prompt's second.
      expect(fewest).toEqual({ dpxa_key: 10 / 576, dpxa_query: 9 / 576, kv_key: 3 / 576, xattention_key: 10 / 576 });
      for (const share of [tuned.kv_key, tuned.xattention_key]) expect(share).toBeCloseTo(0.5, 1);
      expect((tuned.dpxa_key + tuned.dpxa_query) / 2).toBeCloseTo(0.225, 1);
    }),
  );
});

test("trianglemix starts at a layer that keeps to the bounds, above one that does not", async () =>
  using(await deepModel(), async (model) => {
    const [prompt, answer] = [tokens(1020, 3), [9, 8, 7]];
    /** In one pass, since the rows after `denseFrom` read everything, as those after a prompt do. */
    const logprobsAt = async (start: number, sequence: number[], length: number) => {
      const settings = { start, sink: 8, window: 512, denseFrom: length - 128, shallow: undefined };
      const selector = (tools: PolicyTools) => trianglemix(tools)(settings, spanOf(length), undefined as never);
      const all: number[] = [];
      for await (const { logprobs } of model.run(sequence, true, selector)) all.push(...logprobs);
      return all.slice(length - 1);
    };
    const bounds = { maxLossRise: 100, minRetrieval: 1 };
    const { chosen, dense, tried } = await searchStart(model, [{ prompt, answer }], bounds, quietly);
    const [denseLoss, loss] = [-sum(await logprobsAt(12, prompt, 764)), -sum(await logprobsAt(chosen, prompt, 764))];
    const retrieval = Math.exp(sum(await logprobsAt(chosen, [...prompt, ...answer], 1020)));
    expect(dense.loss).toBeCloseTo(denseLoss / 256, 4);
    expect(tried.get(chosen)?.loss_rise).toBeCloseTo((loss - denseLoss) / 256, 4);
    expect(Number(tried.get(chosen)?.retrieval) / retrieval).toBeCloseTo(1, 2);
    expect(retrieval).toBeGreaterThanOrEqual(dense.retrieval);
    expect(tried.get(chosen - 1)?.retrieval).toBeLessThan(dense.retrieval);
  }));
