import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import type { ConvertFlags } from "../../cli/convert/run.ts";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { resolveDemo } from "../../common/hub/demo.ts";
import { kvBytesPerToken } from "../../common/model/cache-layout.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import { openTextModel } from "../../coordinator/text/open.ts";
import { Dense } from "../../worker/conversion/dense.ts";
import { recipeFor } from "../../worker/conversion/recipe.ts";
import { asSource } from "../../worker/conversion/source.ts";
import { fixtureJson, fixturePath, patchJson } from "../support/checkpoint-files.ts";
import { expectClose } from "../support/closeness.ts";
import { convertModel, PASSAGE, readWeights, replaceWeights } from "../support/conversion.ts";
import { serveModel } from "../support/real-server.ts";
import { expectGreedy, expectScores, readReference, score } from "../support/reference.ts";

type Case = Partial<ConvertFlags> & { model: string };

const TARGETS = ["gla", "gta", "mla", "mea"] as const;

const referenceOf = (model: string) =>
  readReference(model.endsWith(".gguf") ? model.replace(/gguf$/, "reference.json") : `${model}/reference.json`);

async function expectSourceScores({ model, ...flags }: Case) {
  const { out } = await convertModel(fixturePath(model), flags);
  const server = await serveModel(out, { tensorParallelSize: 2 });
  await expectScores(server, referenceOf(model));
  await expectGreedy(server, referenceOf(model));
}

test.each<Case>([
  ...TARGETS.map((to) => ({ model: "tiny-llama-biased", to })),
  { model: "tiny-llama", to: "gla" },
  { model: "tiny-llama-gguf/F16-biased.gguf", to: "gta" },
  { model: "tiny-llama-gguf/Q5_1.gguf", to: "mla" },
  { model: "families/qwen2.gguf", to: "gla" },
  { model: "families/mistral.gguf", to: "gta" },
])("lossless $to of $model equals transformers on the source", (flags) =>
  expectSourceScores({ ...flags, lossless: true }),
);

test.each<Case>([
  { model: "tiny-llama", to: "gla", ropeDim: 32 },
  { model: "tiny-llama", to: "gla", ropeDim: 96, rotaryKeys: "shared" },
  { model: "tiny-llama-gguf/Q4_1.gguf", to: "mla", ropeDim: 96 },
  { model: "tiny-llama-biased", to: "mla", ropeDim: 48 },
  { model: "tiny-llama-biased", to: "gta", ropeDim: 24 },
  { model: "tiny-llama-biased", to: "mea", virtualHeads: { keys: 2, values: 2 } },
  { model: "tiny-llama", to: "mea", virtualHeads: { keys: 3, values: 3 }, layers: 2, mixing: "weights" },
])("compressing $model to $to loses nothing when every component is kept (%#)", (flags) =>
  expectSourceScores({ ...flags, outDtype: "float32" }),
);

describe("a model with room to spare loses nothing", () => {
  // All but the 8 fastest of the 16 pairs stand still, and each head's values take only 16 directions.
  async function roomyModel(): Promise<string> {
    const { out } = await convertModel(fixturePath("tiny-llama"), { to: "gla", lossless: true });
    const weights = await readWeights(fixturePath("tiny-llama"));
    for (const [name, { rows, columns, values }] of Object.entries(weights)) {
      if (!name.includes("v_proj")) continue;
      weights[name] = Dense.of(rows, columns, (row, column) => values[(row & ~1) * columns + column]);
    }
    const { scale, rope_frequencies } = JSON.parse(readFileSync(`${out}/config.json`, "utf8")).attention;
    const frequencies = rope_frequencies[0].map((frequency: number, pair: number) => (pair < 8 ? frequency : 0));
    const attention = { kind: "grouped", head_dim: 32, scale, rope_frequencies: frequencies };
    return replaceWeights(patchJson(out, "config.json", { attention }), weights);
  }

  test.each<Partial<ConvertFlags> & { bytes: number }>([
    { to: "gla", bytes: 576 },
    { to: "gta", bytes: 576 },
    { to: "gla", rotaryKeys: "shared", ropeDim: 48, bytes: 576 },
    { to: "mla", ropeDim: 48, latentDim: 64, bytes: 448 },
  ])("$to in $bytes bytes of 768", async ({ bytes, ...flags }) => {
    const report = await convertModel(await roomyModel(), flags);
    expect([report.before.kv_bytes_per_token, report.after.kv_bytes_per_token]).toEqual([768, bytes]);
    expect(report.largest_logprob_change).toBeLessThan(2e-3);
  });
});

test("GLA with one cache head is MLA", async () => {
  const gla = await convertModel(fixturePath("tiny-llama"), { to: "gla", cacheHeads: 1 });
  const mla = await convertModel(fixturePath("tiny-llama"), { to: "mla" });
  expect(await readWeights(gla.out)).toEqual(await readWeights(mla.out));
});

test("the reported perplexity is the server's", async () => {
  const report = await convertModel(fixturePath("tiny-llama"), {
    to: "gla",
    lossless: true,
    evaluation: [PASSAGE],
    evaluationTokens: 8192,
    sequenceLength: 1024,
  });
  const server = await serveModel(fixturePath("tiny-llama"));
  const { tokens } = await (await server.post("/tokenize", { prompt: readFileSync(PASSAGE, "utf8").trim() })).json();
  const scores: number[] = [];
  for (let start = 0; start < tokens.length; start += 1024)
    scores.push(...(await score(server, tokens.slice(start, start + 1024))));
  expect(report.scored_tokens).toBe(scores.length);
  expectClose([Math.log(report.after.perplexity)], [-scores.reduce((sum, one) => sum + one) / scores.length], 1e-4);
});

describe("the demo model", () => {
  const reference = readReference("demo/reference.json");
  const messages = [{ role: "user", content: "What is the capital of France?" }];

  // Two ranks split its three cache heads unevenly.
  test.each(TARGETS)("lossless %s equals transformers, and chats, on two ranks", async (to) => {
    const report = await convertModel(await resolveDemo(), { to, lossless: true, evaluationTokens: 32 });
    expect(report.after.kv_bytes_per_token).toBe(30 * 768);
    const server = await serveModel(report.out, { tensorParallelSize: 2 });
    await expectScores(server, reference, 512);
    const reply = await server.post("/v1/chat/completions", { messages, temperature: 0, max_tokens: 12 });
    expect((await reply.json()).choices[0]).toMatchObject({
      message: { content: expect.stringContaining("Paris") },
      finish_reason: "stop",
    });
  });

  test("the default sizes", async () => {
    const source = asSource(await openCheckpoint(await resolveDemo()));
    expect(TARGETS.map((to) => recipeFor(source, { to }))).toMatchObject([
      { cacheHeads: 3, latentSize: 64, rotary: { keys: 3, size: 32 } },
      { cacheHeads: 3, rotary: { keys: 3, size: 32 } },
      { cacheHeads: 1, latentSize: 192, rotary: { keys: 1, size: 64 } },
      { cacheHeads: 3, heads: { keys: 2, values: 2 }, layers: 15 },
    ]);
  });

  test("compressed GLA has the expected size, a perplexity near the source's, and its token ids", async () => {
    const demo = await resolveDemo();
    const report = await convertModel(demo, { to: "gla", latentDim: 80, calibrationTokens: 2048 });
    const checkpoint = await openCheckpoint(report.out);
    const { config } = checkpoint;
    expect([1, 2, 3].map((ranks) => kvBytesPerToken(config, planShards(config, ranks)[0], "bfloat16")[0])).toEqual([
      672, 448, 224,
    ]);
    expect(report.after.perplexity / report.before.perplexity).toBeLessThan(1.25);

    const [converted, source] = [await openTextModel(checkpoint), await openTextModel(await openCheckpoint(demo))];
    for (const { name, text, tokens } of fixtureJson("demo/token-cases.json")) {
      expect(await converted.tokenizer.encode(text, true), name).toEqual(tokens);
    }
    const chat = { messages, addGenerationPrompt: true };
    expect(await converted.encodeChat(chat)).toEqual(await source.encodeChat(chat));
  });
});
