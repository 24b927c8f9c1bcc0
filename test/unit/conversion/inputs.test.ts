import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import type { ConvertFlags } from "../../../cli/convert/run.ts";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { writeFolder } from "../../../worker/conversion/staging.ts";
import { copyOfFixture, fixturePath, patchJson, refusal, scratchFile } from "../../support/checkpoint-files.ts";
import { convertModel, PASSAGE, readWeights, replaceWeights } from "../../support/conversion.ts";
import { scratchFolder } from "../../support/scratch-folder.ts";

const TINY = fixturePath("tiny-llama");

async function refused(model: string, flags: Partial<ConvertFlags>): Promise<string> {
  const parent = scratchFolder();
  const message = await refusal(convertModel(model, { out: join(parent, "new", "model"), ...flags }));
  expect(readdirSync(parent)).toEqual([]);
  return message;
}

test.each<[Partial<ConvertFlags>, string]>([
  [{}, "say what to convert to"],
  [{ to: "gla", out: undefined }, "name the folder to make"],
  [{ to: "gla", calibration: undefined }, "give --calibration FILE, or --lossless"],
  [{ to: "gla", lossless: true, ropeDim: 8 }, "--rope-dim sets how to compress"],
  [{ to: "gta", latentDim: 8 }, "--latent-dim is for --to gla or mla, not gta"],
  [{ to: "gla", layers: 1 }, "--layers is for --to mea"],
  [{ to: "gla", cacheHeads: 2 }, "must divide the model's 3 KV heads"],
  [{ to: "gla", ropeDim: 7 }, "must be even"],
  [{ to: "gla", ropeDim: 34 }, "--rope-dim can be at most 32"],
  [{ to: "gta", ropeDim: 34, rotaryKeys: "shared" }, "--rope-dim can be at most 32"],
  [{ to: "gla", latentDim: 49 }, "--latent-dim can be at most 48"],
  [{ to: "mla", ropeDim: 96, latentDim: 97 }, "--latent-dim can be at most 96"],
  [{ to: "mea", virtualHeads: { keys: 2, values: 4 } }, "--virtual-heads can be at most 3"],
  [{ to: "mea", layers: 3 }, "--layers can be at most 2"],
  [{ to: "gla", sequenceLength: 1025 }, "from 16 to 1024"],
  [{ to: "gla", calibrationTokens: 100 }, "--calibration-tokens must be at least 256"],
  [{ to: "gla", calibration: ["/no/such.txt"] }, "Cannot read /no/such.txt: there is no such file"],
  [{ to: "gla", evaluation: [PASSAGE] }, "is calibration text too"],
  [{ to: "gla", out: join(PASSAGE, "model") }, "part of that path is a file"],
])("%j is refused", async (flags, message) => {
  expect(await refused(TINY, flags)).toContain(message);
});

test.each<[string | Uint8Array, string]>([
  ["\ufeff \r\n\r\n", "holds no text"],
  ["Only a few words.", "the calibration text is too short"],
  ["GGUF\x03\0\0\0", "is not a text file"],
  // A Russian word in Windows-1251.
  [Buffer.from([0xef, 0xf0, 0xe8, 0xe2, 0xe5, 0xf2]), "is not valid UTF-8"],
])("calibration text %j is refused", async (contents, message) => {
  expect(await refused(TINY, { to: "gla", calibration: [scratchFile("a.txt", contents)] })).toContain(message);
});

test("Latin-1 calibrates like the same text in UTF-8", async () => {
  const text = `Un café au lait. ${readFileSync(PASSAGE, "utf8").replace(/\P{ASCII}/gu, " ")}`;
  const savedAs = (encoding: BufferEncoding) =>
    convertModel(TINY, { to: "gla", calibration: [scratchFile("a.txt", Buffer.from(text, encoding))] });
  const [clean, report] = [await savedAs("utf8"), await savedAs("latin1")];
  expect(report).toEqual({ ...clean, out: report.out });
});

test("UTF-16 with CRLF and blank lines at the end calibrates like the clean text", async () => {
  const saved = Buffer.from(`\ufeff${readFileSync(PASSAGE, "utf8")}\n\n`.replaceAll("\n", "\r\n"), "utf16le");
  const clean = await convertModel(TINY, { to: "gla" });
  const report = await convertModel(TINY, { to: "gla", calibration: [scratchFile("a.txt", saved)] });
  expect(report).toEqual({ ...clean, out: report.out });
});

test.each([
  ["families/qwen3", "a norm on each query and key head"],
  ["families/mistral", "a sliding window"],
  ["families/gemma3", "norms on the outputs"],
  ["families/deepseek-v3", "latent attention, not plain keys and values; a mixture of experts"],
])("%s is refused for %s", async (model, reason) => {
  expect(await refused(fixturePath(model), { to: "gla", lossless: true })).toContain(reason);
});

test("MEA refuses a model with one KV head", async () => {
  const weights = await readWeights(TINY);
  for (const name of Object.keys(weights)) if (/[kv]_proj/.test(name)) weights[name] = weights[name].rowRange(0, 32);
  const model = patchJson(copyOfFixture("tiny-llama"), "config.json", { num_key_value_heads: 1 });
  expect(await refused(await replaceWeights(model, weights), { to: "mea" })).toContain("this model has only one");
});

test("a failure while writing leaves nothing", async () => {
  const weights = await readWeights(TINY);
  weights["model.layers.1.mlp.up_proj.weight"].values[0] = 1e5;
  const model = await replaceWeights(copyOfFixture("tiny-llama"), weights);
  expect(await refused(model, { to: "gla", lossless: true, outDtype: "float16" })).toContain("cannot be stored as F16");
});

test("nothing is overwritten, even if it appears meanwhile", async () => {
  const parent = scratchFolder();
  const out = join(parent, "model");
  expect(await refusal(writeFolder(out, async () => scratchFile("model", "mine", parent)))).toContain("already exists");
  expect(await refused(TINY, { to: "gla", out })).toContain("already exists");
  expect([readdirSync(parent), readFileSync(out, "utf8")]).toEqual([["model"], "mine"]);
});

test.each<[string, Partial<ConvertFlags>, string]>([
  ["tiny-llama", { lossless: true }, "BF16"],
  ["tiny-llama-gguf/F16.gguf", { lossless: true }, "F16"],
  ["tiny-llama-gguf/Q4_0.gguf", { lossless: true }, "F32"],
  ["tiny-llama-gguf/Q4_0.gguf", {}, "BF16"],
  ["tiny-llama", { outDtype: "float16" }, "F16"],
])("the matrices of %s with %j are stored as %s", async (model, flags, type) => {
  const { tensors } = await openCheckpoint((await convertModel(fixturePath(model), { to: "gla", ...flags })).out);
  const matrices = [...tensors.values()].filter(({ shape }) => shape.length === 2);
  expect(new Set(matrices.map((matrix) => matrix.type))).toEqual(new Set([type]));
});
