import { readFileSync, rmSync, truncateSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { openCheckpoint, openDescription } from "../../../common/checkpoint/open.ts";
import { tensorBytes } from "../../../common/checkpoint/placement.ts";
import { UserError } from "../../../common/errors.ts";
import {
  copyOfFixture,
  editSafetensors,
  fixtureJson,
  fixturePath,
  patchJson,
  refusal,
  scratchFile,
  uint64,
} from "../../support/checkpoint-files.ts";
import { scratchFolder } from "../../support/scratch-folder.ts";

const NORM = "model.norm.weight";
const EMBEDDING = "model.embed_tokens.weight";
const SECOND_SHARD = "model-00002-of-00002.safetensors";
const LFS_POINTER = "version https://git-lfs.github.com/spec/v1\n";

function withTable(edit: Parameters<typeof editSafetensors>[1]): string {
  const folder = copyOfFixture("tiny-llama-biased");
  editSafetensors(join(folder, "model.safetensors"), edit);
  return folder;
}

const configAlone = (changes: object, name = "config.json") =>
  scratchFile(name, JSON.stringify({ ...fixtureJson("tiny-llama/config.json"), ...changes }));

test.each(["", "/config.json", `/${SECOND_SHARD}`])("a sharded folder opens as tiny-llama%s", async (member) => {
  const { path, config, tensors } = await openCheckpoint(fixturePath(`tiny-llama${member}`));
  expect(path).toBe(fixturePath("tiny-llama"));
  expect(config).toMatchObject({ queryHeads: 6, cacheHeads: 3 });
  expect(config.layers[1].attention).toMatchObject({ headSize: 32, rope: { pairing: "halves" } });
  const files = Object.fromEntries([...tensors].map(([name, { file }]) => [name, file.slice(path.length + 1)]));
  expect(files).toEqual(fixtureJson("tiny-llama/model.safetensors.index.json").weight_map);
});

test("biases and tying come from the config", async () => {
  const { config, tensors } = await openCheckpoint(fixturePath("tiny-llama-biased"));
  expect(config.tiedEmbeddings).toBe(true);
  expect(config.layers[0]).toMatchObject({ attention: { bias: true, outputBias: true }, mlp: { bias: true } });
  expect(tensors.get("model.layers.0.mlp.up_proj.bias")).toMatchObject({ type: "F16", shape: [75] });
});

test("a tied matrix may be stored under either name, and a separate head is used", async () => {
  const copied = withTable((table) => Object.assign(table, { "lm_head.weight": table[EMBEDDING] }));
  expect((await openCheckpoint(copied)).config.tiedEmbeddings).toBe(false);
  const renamed = withTable((table) =>
    Object.assign(table, { "lm_head.weight": table[EMBEDDING], [EMBEDDING]: undefined }),
  );
  expect((await openCheckpoint(renamed)).tensors.get(EMBEDDING)?.shape).toEqual([301, 40]);
});

test("saved RoPE buffers are not weights", async () => {
  const name = "model.layers.0.self_attn.rotary_emb.inv_freq";
  const { tensors } = await openCheckpoint(withTable((table) => Object.assign(table, { [name]: table[NORM] })));
  expect(tensors.has(name)).toBe(false);
});

test.each<{ name: string; config: object; frequencies: number[]; amplitude: number }>(fixtureJson("rope-cases.json"))(
  "RoPE frequencies are within float32 rounding of transformers': $name",
  async ({ config, frequencies, amplitude }) => {
    const { layers } = (await openDescription(configAlone({ rope_parameters: undefined, ...config }))).config;
    const { rope } = layers[0].attention;
    expect(rope.amplitude).toBeCloseTo(amplitude, 7);
    expect(rope.frequencies[0]).toEqual(rope.frequencies[0].map(Math.fround));
    expect(rope.frequencies[0].map((value, pair) => value / frequencies[pair])).toEqual(
      frequencies.map(() => expect.closeTo(1, 6)),
    );
  },
);

describe("a description", () => {
  test.each([
    [{}, 2],
    [{ dtype: undefined, torch_dtype: "float16" }, 2],
    [{ dtype: undefined }, 4],
  ])("takes its type from a lone config with %j", async (changes, bytes) => {
    for (const path of [configAlone(changes, "70b.json"), join(configAlone(changes), "..")]) {
      expect((await openDescription(path)).bytesPerValue(NORM)).toBe(bytes);
    }
  });

  test("prefers the stored types, while all the weights are there", async () => {
    const folder = patchJson(copyOfFixture("tiny-llama"), "config.json", { dtype: "float32" });
    expect((await openDescription(folder)).bytesPerValue(NORM)).toBe(2);
    rmSync(join(folder, SECOND_SHARD));
    expect((await openDescription(folder)).bytesPerValue(NORM)).toBe(4);
  });
});

describe("refusals", () => {
  test.each<[RegExp, object]>([
    [/unsupported architecture "bloom"/, { model_type: "bloom" }],
    [/"LlamaForSequenceClassification"/, { architectures: ["LlamaForSequenceClassification"] }],
    [/quantization_config \("awq"\)/, { quantization_config: { quant_method: "awq" } }],
    [/hidden_act "gelu"/, { hidden_act: "gelu" }],
    [/RoPE scaling "dynamic"/, { rope_scaling: { type: "dynamic", factor: 2 } }],
    [/rope_parameters.factor is missing/, { rope_parameters: { rope_type: "linear" } }],
    [/partial_rotary_factor 0.5/, { partial_rotary_factor: 0.5 }],
    [/num_hidden_layers must be .* not 1000000000/, { num_hidden_layers: 1e9 }],
    [/hidden_size must be .* not "64"/, { hidden_size: "64" }],
    [/6 query heads .* 4 key-value heads/, { num_key_value_heads: 4 }],
    [/even head size, not 31/, { head_dim: 31 }],
    [/has shape \[96, 64\], but .* \[128, 64\]/, { intermediate_size: 128 }],
    [/missing tensor "model.layers.2.* and 8 more/, { num_hidden_layers: 3 }],
    [/"model.layers.1.* and 8 more, .* does not use/, { num_hidden_layers: 1 }],
  ])("config: %s", async (message, changes) => {
    expect(await refusal(openCheckpoint(patchJson(copyOfFixture("tiny-llama"), "config.json", changes)))).toMatch(
      message,
    );
  });

  test.each<[RegExp, object]>([
    [/unsupported type F8_E4M3/, { dtype: "F8_E4M3" }],
    [/spans 2 bytes, which is not F16 \[40\]/, { data_offsets: [0, 2] }],
    [/ends at byte/, { data_offsets: [1e9, 1e9 + 80] }],
    [/lacks a valid/, { data_offsets: [-80, 0] }],
    [/lacks a valid/, { shape: [0.5, 80] }],
  ])("tensor: %s", async (message, changes) => {
    expect(await refusal(openCheckpoint(withTable((table) => Object.assign(table[NORM], changes))))).toMatch(message);
  });

  test.each<[RegExp, string, string | Buffer]>([
    [/Git LFS pointer/, SECOND_SHARD, LFS_POINTER],
    [/not a safetensors file: it looks like a zip/, SECOND_SHARD, "PK\x03\x04 and so on"],
    [/claims a header of/, SECOND_SHARD, Buffer.concat([uint64(2 ** 50), Buffer.from("{}")])],
    [/header is not valid JSON/, SECOND_SHARD, Buffer.concat([uint64(2), Buffer.from("{x")])],
    [/twice/, SECOND_SHARD, readFileSync(fixturePath("tiny-llama/model-00001-of-00002.safetensors"))],
    [/config.json is a web page/, "config.json", "<html>Not found</html>"],
    [/expected a JSON object/, "config.json", "[]"],
    [/not a file in the same folder/, "model.safetensors.index.json", '{"weight_map": {"a": "../b.safetensors"}}'],
  ])("file: %s", async (message, name, contents) => {
    const folder = copyOfFixture("tiny-llama");
    scratchFile(name, contents, folder);
    expect(await refusal(openCheckpoint(folder))).toMatch(message);
  });

  test("an unfinished download", async () => {
    const folder = copyOfFixture("tiny-llama");
    truncateSync(join(folder, SECOND_SHARD), 50_000);
    expect(await refusal(openCheckpoint(folder))).toMatch(/00002\.safetensors is truncated/);
    rmSync(join(folder, SECOND_SHARD));
    expect(await refusal(openCheckpoint(folder))).toMatch(/00002\.safetensors is missing/);
  });

  test("a path with no model", async () => {
    expect(await refusal(openCheckpoint(join(scratchFolder(), "gone")))).toMatch(/no such file/);
    expect(await refusal(openCheckpoint(scratchFolder()))).toMatch(/no config.json and no GGUF file/);
    const folder = join(configAlone({}), "..");
    expect(await refusal(openCheckpoint(folder))).toMatch(/has no weights/);
    scratchFile("pytorch_model.bin", "", folder);
    expect(await refusal(openCheckpoint(folder))).toMatch(/only PyTorch weights \(pytorch_model.bin\)/);
  });
});

test("any damage to a header gives a UserError or tensors that lie inside the file", async () => {
  const folder = copyOfFixture("tiny-llama-biased");
  const sound = readFileSync(join(folder, "model.safetensors"));
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(...Buffer.from("0123456789-e.")));
  const staysSafe = fc.asyncProperty(fc.nat(8 + sound.readUInt32LE()), byte, async (at, value) => {
    scratchFile("model.safetensors", Buffer.from(sound).fill(value, at, at + 1), folder);
    await openCheckpoint(folder).then(
      ({ tensors }) => {
        for (const tensor of tensors.values()) {
          expect(tensor.offset + tensorBytes(tensor)).toBeLessThanOrEqual(sound.length);
        }
      },
      (error) => expect(error).toBeInstanceOf(UserError),
    );
  });
  await fc.assert(staysSafe, { seed: 4, numRuns: 200 });
});
