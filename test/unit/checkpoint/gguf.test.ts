import { readFileSync, rmSync } from "node:fs";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { readGgufHeader, readNumbers, readStrings } from "../../../common/checkpoint/gguf-header.ts";
import { openCheckpoint, openDescription } from "../../../common/checkpoint/open.ts";
import { tensorBytes } from "../../../common/checkpoint/placement.ts";
import { UserError } from "../../../common/errors.ts";
import type { ModelConfig } from "../../../common/model/config.ts";
import {
  fixturePath,
  type GgufMetadata,
  type GgufTensor,
  ggufBytes,
  refusal,
  scratchFile,
  uint64,
} from "../../support/checkpoint-files.ts";
import { scratchFolder } from "../../support/scratch-folder.ts";

type Tensors = Record<string, GgufTensor | undefined>;

const METADATA: GgufMetadata = {
  "general.architecture": "llama",
  "llama.block_count": 1,
  "llama.context_length": 64,
  "llama.embedding_length": 8,
  "llama.feed_forward_length": 8,
  "llama.attention.head_count": 2,
  "llama.attention.layer_norm_rms_epsilon": 0.25,
};
const MATRICES = ["attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"];
const TENSORS: Tensors = Object.fromEntries([
  ["token_embd.weight", { shape: [5, 8] }],
  ...["output_norm", "blk.0.attn_norm", "blk.0.ffn_norm"].map((name) => [`${name}.weight`, { shape: [8] }]),
  ...MATRICES.map((name) => [`blk.0.${name}.weight`, { shape: [8, 8] }]),
]);

const modelBytes = (metadata: GgufMetadata = {}, tensors: Tensors = {}) =>
  ggufBytes({ ...METADATA, ...metadata }, { ...TENSORS, ...tensors });
const open = (contents: string | Buffer) => openCheckpoint(scratchFile("model.gguf", contents));
const frequenciesOf = ({ layers }: ModelConfig) => layers[0].attention.rope.frequencies[0];

function overwritten(at: number, bytes: Uint8Array): Buffer {
  const file = modelBytes();
  file.set(bytes, at);
  return file;
}

describe("files from the gguf package", () => {
  const BITS = { F32: 32, F16: 16, BF16: 16, Q8_0: 8.5, Q4_0: 4.5, Q4_1: 5, Q5_0: 5.5, Q5_1: 6 };
  test.each(Object.entries(BITS))("%s", async (type, bits) => {
    const path = fixturePath(`tiny-llama-gguf/${type}.gguf`);
    const { config, tensors, format } = await openCheckpoint(path);
    expect(format).toBe("gguf");
    expect(config).toMatchObject({ vocabularySize: 323, hiddenSize: 64, queryHeads: 6, cacheHeads: 3 });
    const layer = { attention: { headSize: 32, rope: { pairing: "interleaved" } }, mlp: { size: 96 } };
    expect(config.layers).toMatchObject([layer, layer]);
    expect(config.tiedEmbeddings).toBe(type === "F32" || type === "Q4_1");
    expect(tensors.get("model.layers.1.self_attn.o_proj.weight")).toMatchObject({ type, shape: [64, 192] });
    const described = await openDescription(path);
    expect(described.bytesPerValue("model.layers.0.mlp.up_proj.weight")).toBe(bits / 8);
    expect(described.bytesPerValue("model.norm.weight")).toBe(4);
  });

  test("a tensor's bytes equal those of the same model in safetensors", async () => {
    const read = async (path: string) => {
      const tensor = (await openCheckpoint(fixturePath(path))).tensors.get("model.layers.1.mlp.down_proj.weight");
      return tensor && readFileSync(tensor.file).subarray(tensor.offset, tensor.offset + tensorBytes(tensor));
    };
    const bytes = await read("tiny-llama-gguf/BF16.gguf");
    expect(bytes).toHaveLength(64 * 96 * 2);
    expect(bytes).toEqual(await read("tiny-llama"));
  });

  test("biases and rope_freqs give the config of the original folder", async () => {
    const { layers, normEpsilon, ...sizes } = (await openCheckpoint(fixturePath("tiny-llama-biased"))).config;
    const { config } = await openCheckpoint(fixturePath("tiny-llama-gguf/F16-biased.gguf"));
    expect(config).toMatchObject({ ...sizes, normEpsilon: Math.fround(normEpsilon) });
    const { rope, ...attention } = layers[0].attention;
    expect(config.layers[0]).toMatchObject({ attention, mlp: layers[0].mlp });
    expect(frequenciesOf(config).map((value, pair) => value / rope.frequencies[0][pair])).toEqual(
      rope.frequencies[0].map(() => expect.closeTo(1, 6)),
    );
  });
});

test("version 2, with optional keys left out", async () => {
  const { config } = await open(overwritten(4, Buffer.of(2)));
  expect(config).toMatchObject({ vocabularySize: 5, cacheHeads: 2, tiedEmbeddings: true });
  expect(frequenciesOf(config)).toEqual([1, Math.fround(0.01)]);
});

test.each([
  [{ "llama.rope.scaling.type": "linear", "llama.rope.scaling.factor": 4 }, 0.25],
  [{ "llama.rope.scale_linear": 2 }, 0.5],
  [{ "llama.rope.scaling.type": "none", "llama.rope.scaling.factor": 4 }, 1],
  [{ "llama.rope.scaling.factor": 0 }, 1],
])("RoPE scaling %j", async (metadata, first) => {
  expect(frequenciesOf((await open(modelBytes(metadata))).config)[0]).toBe(first);
});

test("a split model opens from any part or its folder, and a lost part is named", async () => {
  const folder = scratchFolder();
  const entries = Object.entries(TENSORS);
  const parts = [entries.slice(0, 4), entries.slice(4)].map((tensors, index) => {
    const metadata = { ...(index === 0 && METADATA), "split.no": index, "split.count": 2 };
    return scratchFile(`m-0000${index + 1}-of-00002.gguf`, ggufBytes(metadata, Object.fromEntries(tensors)), folder);
  });
  for (const given of [...parts, folder]) {
    const { path, tensors } = await openCheckpoint(given);
    expect(path).toBe(parts[0]);
    expect(tensors.get("model.layers.0.mlp.up_proj.weight")?.file).toBe(parts[1]);
  }
  expect(await refusal(open(readFileSync(parts[0])))).toMatch(/one of 2 parts/);
  rmSync(parts[1]);
  expect(await refusal(openCheckpoint(parts[0]))).toMatch(/m-00002-of-00002\.gguf is missing/);
});

test("a folder of several models asks for one", async () => {
  expect(await refusal(openCheckpoint(fixturePath("tiny-llama-gguf")))).toMatch(/several GGUF files.*Q4_0\.gguf/);
});

const norm = (tensor: Partial<GgufTensor>) => modelBytes({}, { "output_norm.weight": { shape: [8], ...tensor } });

test.each<[RegExp, string | Buffer]>([
  [/is empty/, ""],
  [/Git LFS pointer/, "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n"],
  [/web page/, "\n<!DOCTYPE html><html></html>"],
  [/gzip archive/, gzipSync(modelBytes())],
  [/GGML file/, "tjgg\x03\0\0\0"],
  [/not a GGUF file$/, "hello"],
  [/GGUF version 1;/, overwritten(4, Buffer.of(1))],
  [/big-endian/, overwritten(4, Buffer.of(0, 0, 0, 3))],
  [/claims 1099511627776 tensors/, overwritten(8, uint64(2 ** 40))],
  [/claims 1099511627776 metadata keys/, overwritten(16, uint64(2 ** 40))],
  [/claims 1099511627776 bytes in one string/, overwritten(24, uint64(2 ** 40))],
  [/truncated.*its header/, modelBytes().subarray(0, 100)],
  [/truncated.*"blk.0.ffn_down.weight" ends at byte/, modelBytes().subarray(0, -1)],
  [/"output_norm.weight" ends at byte/, norm({ offset: 2 ** 63 })],
  [/not a multiple of 32/, norm({ offset: 3 })],
  [/unsupported type Q3_K/, norm({ typeId: 11 })],
  [/unsupported type number 999/, norm({ typeId: 999 })],
  [/rows of 8 values, but Q8_0 stores blocks of 32/, norm({ typeId: 8 })],
  [/"model.norm.weight" has shape \[9\], but .* \[8\]/, norm({ shape: [9] })],
  [/unsupported architecture "bert"/, modelBytes({ "general.architecture": "bert" })],
  [/mixture of experts/, modelBytes({ "llama.expert_count": 8 })],
  [/llama.block_count must be .* not 4000000000/, modelBytes({ "llama.block_count": 4e9 })],
  [/llama.context_length is missing/, modelBytes({ "llama.context_length": undefined })],
  [/head_count_kv must be .*a list of 2/, modelBytes({ "llama.attention.head_count_kv": [1, 2] })],
  [/RoPE scaling "longrope"/, modelBytes({ "llama.rope.scaling.type": "longrope" })],
  [/yarn_attn_factor is not supported/, modelBytes({ "llama.rope.scaling.yarn_attn_factor": 0.5 })],
  [/attention.causal is false/, modelBytes({ "llama.attention.causal": false })],
  [/final_logit_softcapping 30 is not/, modelBytes({ "llama.final_logit_softcapping": 30 })],
  [/RoPE on 2 of a head's 4 channels/, modelBytes({ "llama.rope.dimension_count": 2 })],
  [/rope_freqs.weight must be all positive/, modelBytes({}, { "rope_freqs.weight": { shape: [2], values: [1, 0] } })],
  [/rope_freqs.weight must be F32 \[2\]/, modelBytes({}, { "rope_freqs.weight": { shape: [3] } })],
  [/missing tensor "model.layers.0.mlp.up_proj.weight"/, modelBytes({}, { "blk.0.ffn_up.weight": undefined })],
  [/"blk.0.attn_q_norm.weight", .* does not use/, modelBytes({}, { "blk.0.attn_q_norm.weight": { shape: [4] } })],
  [/k_proj.bias", .* does not use/, modelBytes({}, { "blk.0.attn_k.bias": { shape: [8] } })],
])("refused with %s", async (message, contents) => {
  expect(await refusal(open(contents))).toMatch(message);
});

test("arrays of any size are stepped over, and read back on request", () => {
  const folder = scratchFolder();
  const readsBack = fc.property(fc.array(fc.string({ unit: "binary" })), fc.nat(3000), (some, copies) => {
    const strings = Array.from({ length: copies }, () => some).flat();
    const bytes = ggufBytes({ strings, numbers: [1, copies], last: "end" });
    const { metadata } = readGgufHeader(scratchFile("a.gguf", bytes, folder));
    expect(metadata.get("last")).toBe("end");
    expect(readStrings(metadata, "strings").join("|")).toBe(strings.join("|"));
    expect(readNumbers(metadata, "numbers")).toEqual([1, copies]);
  });
  fc.assert(readsBack, { seed: 2, numRuns: 25 });
});

test("any damage gives a UserError or tensors that lie inside the file", async () => {
  const folder = scratchFolder();
  const sound = modelBytes({ "tokenizer.ggml.tokens": ["a", "bc"] });
  const edits = fc.array(fc.tuple(fc.nat(1000), fc.nat(255)), { maxLength: 3 });
  const staysSafe = fc.asyncProperty(edits, fc.option(fc.nat(sound.length), { freq: 2 }), async (changes, length) => {
    const bytes = Buffer.from(sound);
    for (const [at, value] of changes) bytes[at] = value;
    const kept = bytes.subarray(0, length ?? undefined);
    await openCheckpoint(scratchFile("a.gguf", kept, folder)).then(
      ({ tensors }) => {
        for (const tensor of tensors.values()) {
          expect(tensor.offset + tensorBytes(tensor)).toBeLessThanOrEqual(kept.length);
        }
      },
      (error) => expect(error).toBeInstanceOf(UserError),
    );
  });
  await fc.assert(staysSafe, { seed: 3, numRuns: 600 });
});
