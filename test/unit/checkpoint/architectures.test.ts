import { expect, test } from "vitest";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { blockSizeFor } from "../../../common/model/architectures/block-size.ts";
import { architectureFixture } from "../../support/architectures.ts";
import { copyOfFixture, patchJson, refusal } from "../../support/checkpoint-files.ts";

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
