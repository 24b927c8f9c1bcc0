import { pino } from "pino";
import { expect, test } from "vitest";
import { planModel } from "../../../cli/plan/figures.ts";
import { openCheckpoint, openDescription } from "../../../common/checkpoint/open.ts";
import { blockSizeFor } from "../../../common/model/architectures/block-size.ts";
import { planShards } from "../../../common/model/shard-plan.ts";
import { capacityOfRanks } from "../../../coordinator/engine/rank-memory.ts";
import { architectureFixture } from "../../support/architectures.ts";
import { copyOfFixture, patchJson, refusal } from "../../support/checkpoint-files.ts";
import { engineOptions } from "../../support/engine-inputs.ts";

const layersOf = (name: string) => [architectureFixture(name).config.attention].flat();
const [[nsa], [hasa], [deltaNet, lte], [tda]] = ["nsa", "hasa", "lalte", "tda"].map(layersOf);

test.each([
  ["nsa", { ...nsa, compression_stride: 3 }, "compression_stride 3 must divide compression_block 8"],
  ["nsa", { ...nsa, compression_block: 32 }, "may not be the larger"],
  ["nsa", { ...nsa, selected_blocks: 2 }, "attention.selected_blocks must be a whole number from 3"],
  ["nsa", { ...nsa, shared_kv: true }, "the mlp compressor needs keys of its own"],
  [
    "nsa",
    [nsa, { ...nsa, compression_stride: 3, compression_block: 6, selection_block: 6 }],
    "every layer's compression_stride must divide every layer's selection_block",
  ],
  ["nsa", { ...nsa, compressor_dim: 8 }, "k_compressor.up_proj.weight"],
  ["lte", { ...lte, window: 12 }, "attention.window must be a whole number from 13"],
  ["lte", { ...lte, sinks: 23 }, "attention.sinks must be a whole number from 0 to 22"],
  ["lalte", deltaNet, "needs at least one with a KV cache"],
  ["tda", { ...tda, views: 3 }, "attention.views must be a whole number from 1 to 2"],
  ["hasa", [hasa, hasa, { ...hasa, segment: 32 }], "the same segment and tail"],
])("a faulty %s config is refused (%#)", async (name, attention, message) => {
  const folder = patchJson(copyOfFixture(`architectures/random/${name}`), "config.json", { attention });
  expect(await refusal(openCheckpoint(folder))).toContain(message);
});

test.each([
  ["nsa", 8, 8],
  ["nsa", 5, 16],
  ["nsa", 32, 16],
  ["lansa", 16, 32],
  ["lte", 5, 5],
])("%s, asked for blocks of %d, gets %d", async (name, wanted, size) => {
  expect(blockSizeFor((await openCheckpoint(architectureFixture(name).folder)).config, wanted)).toBe(size);
});

const PLAN_FLAGS = { ...engineOptions({}), dtype: "float32" as const };
/** In float32: each of 3 layers has 64 means and 64 summaries for each of 2 heads, and one sum of inputs. */
const HASA_STATE_BYTES = 3 * (2 * 64 * 2 * 32 + 40) * 4;
const HASA_BLOCK_BYTES = 3 * 2 * 16 * 32 * 4;

test("plan refuses layers that cannot share a pool, as serve does", async () => {
  const attention = [nsa, { ...nsa, compression_stride: 8 }];
  const model = await openDescription(
    patchJson(copyOfFixture("architectures/random/nsa"), "config.json", { attention }),
  );
  expect(() => planModel(model, PLAN_FLAGS)).toThrow("layers 0 and 1 differ");
});

test("plan leaves room for a sequence's state", async () => {
  const model = await openDescription(architectureFixture("hasa").folder);
  const memory = planModel(model, PLAN_FLAGS).ranks[0].weight_bytes + HASA_STATE_BYTES + 5 * HASA_BLOCK_BYTES;
  expect(planModel(model, { ...PLAN_FLAGS, memory }).memory?.kv_pool_bytes).toBe(5 * HASA_BLOCK_BYTES);
});

test.each([
  [10, []],
  [11, [expect.stringContaining("holds the state of 10 sequences")]],
])("a host with room for 10 states is warned of %d or not", async (maxNumSeqs, expected) => {
  const checkpoint = await openCheckpoint(architectureFixture("hasa").folder);
  const kvCacheMemoryBytes = 64 * HASA_BLOCK_BYTES;
  const hostBytes = `${1000 + kvCacheMemoryBytes + 10 * HASA_STATE_BYTES}`;
  const loaded = { kernelForm: "", deviceName: "", weightBytes: "1000", hostBytes, gpu: null };
  const warnings: string[] = [];
  const logger = pino({}, { write: (line) => warnings.push(line) });
  const options = engineOptions({ exact: true, kvCacheMemoryBytes, maxNumSeqs });
  capacityOfRanks(checkpoint, planShards(checkpoint.config, 1), options, [loaded], logger);
  expect(warnings).toEqual(expected);
});
