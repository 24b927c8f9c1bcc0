import { expect, test } from "vitest";
import { Dense } from "../../worker/conversion/dense.ts";
import { copyOfFixture, fixturePath, patchJson } from "../support/checkpoint-files.ts";
import { expectClose } from "../support/closeness.ts";
import { convertModel, readWeights, replaceWeights } from "../support/conversion.ts";
import { serveModel } from "../support/real-server.ts";
import { readReference, score } from "../support/reference.ts";

const TINY = fixturePath("tiny-llama");
const HEADS = 3;
const prefixOf = (layer: number) => `model.layers.${layer}.self_attn.`;

/** A copy of the tiny model in which `change` has replaced the key and value heads of `layers`. */
async function withHeads(layers: number[], change: (heads: Dense[]) => Dense[]): Promise<string> {
  const weights = await readWeights(TINY);
  for (const name of layers.flatMap((layer) => ["k", "v"].map((kind) => `${prefixOf(layer)}${kind}_proj.weight`))) {
    weights[name] = Dense.stack(change(weights[name].split(HEADS)));
  }
  return replaceWeights(copyOfFixture("tiny-llama"), weights);
}

const thirdFromOthers = ([first, second]: Dense[]) => [first, second, Dense.sum([first, second], [0.5, -0.75])];

test.each([
  { path: "absorbed", tensorParallelSize: 1, maxNumBatchedTokens: 1 },
  { path: "rebuilt", tensorParallelSize: 1, maxNumBatchedTokens: 512 },
  { path: "real and virtual", tensorParallelSize: 2, maxNumBatchedTokens: 7 },
  { path: "real", tensorParallelSize: 3, maxNumBatchedTokens: 7 },
])("$path heads on $tensorParallelSize ranks equal a Llama with the mixes folded in", async (options) => {
  const virtualHeads = { keys: 2, values: 1 };
  const report = await convertModel(TINY, { to: "mea", virtualHeads, layers: 2 });
  expect(report.after.kv_bytes_per_token).toBe(2 * 3 * 32 * 2);

  const weights = await readWeights(report.out);
  for (const name of Object.keys(weights).filter((name) => name.endsWith("_mix.weight"))) {
    const mix = weights[name];
    const virtual = weights[name.replace("mix", "proj")].split(mix.rows);
    const real = mix
      .transposed()
      .split(HEADS)
      .map(({ values }) => Dense.sum(virtual, [...values]));
    weights[name.replace("mix", "proj")] = Dense.stack(real);
    delete weights[name];
  }
  const folded = await serveModel(await replaceWeights(copyOfFixture("tiny-llama"), weights));
  const { tokens } = readReference("tiny-llama/reference.json");
  expectClose(await score(await serveModel(report.out, options), tokens), await score(folded, tokens), 2e-3);
});

test("a head that is a mix of the others costs nothing to drop, and its layer is chosen first", async () => {
  for (const layer of [0, 1]) {
    const report = await convertModel(await withHeads([layer], thirdFromOthers), { to: "mea", mixing: "weights" });
    expect(report.converted_layers).toEqual([layer]);
    expect(report.after.kv_bytes_per_token).toBe(384 + 256);
    expect(report.largest_logprob_change).toBeLessThan(2e-3);
  }
});

test("alignment finds heads that differ by a rotation, which the plain SVD cannot", async () => {
  // A quarter turn of every RoPE pair.
  const turned = (head: Dense) => Dense.stack([Dense.sum([head.rowRange(16, 16)], [-1]), head.rowRange(0, 16)]);
  const model = await withHeads([0, 1], ([first]) => [first, turned(first), first]);
  const weights = await readWeights(model);
  // The heads are read alike, so that weighing them by their readers leaves them alike.
  for (const layer of [0, 1]) {
    const [query, output] = ["q", "o"].map((kind) => `${prefixOf(layer)}${kind}_proj.weight`);
    const [queries] = weights[query].split(HEADS);
    const outputs = weights[output]
      .transposed()
      .split(2 * HEADS)
      .slice(0, 2);
    weights[query] = Dense.stack([queries, queries, queries]);
    weights[output] = Dense.stack([...outputs, ...outputs.map(turned), ...outputs]).transposed();
  }
  await replaceWeights(model, weights);
  const flags = { to: "mea", virtualHeads: { keys: 1, values: 1 }, layers: 2 } as const;
  expect((await convertModel(model, flags)).largest_logprob_change).toBeLessThan(2e-3);
  expect((await convertModel(model, { ...flags, mixing: "weights" })).largest_logprob_change).toBeGreaterThan(0.1);
});

test.each([1, 3])("a head's output, worked by hand, on %d ranks", async (tensorParallelSize) => {
  // Tokens 0 and 1 are unit vectors. The head's output lands in channels 2 and 3, and logit i reads channel i.
  const matrix = (rows: number, ...given: number[][]) => Dense.of(rows, 4, (row, column) => given[row]?.[column] ?? 0);
  const mix = (...weights: number[]) => Dense.of(2, HEADS, (row) => weights[row]);
  const gains = matrix(1, [0.5, 0.5, 0.5, 0.5]);
  const layer = {
    input_layernorm: gains,
    post_attention_layernorm: gains,
    "self_attn.q_proj": matrix(6, [0, 1], [0, 2]),
    "self_attn.k_proj": matrix(4, [1, 0], [0, 1], [0, 1], [1, 1]),
    "self_attn.v_proj": matrix(4, [1, 0], [0, 1], [0, 2], [2, 0]),
    "self_attn.k_mix": mix(0.6, 0.8),
    "self_attn.v_mix": mix(1, 0.25),
    "self_attn.o_proj": Dense.of(4, 6, (row, column) => Number(row === column + 2)),
    ...Object.fromEntries(["gate", "up", "down"].map((name) => [`mlp.${name}_proj`, matrix(4)])),
  };
  const model = await replaceWeights(copyOfFixture("tiny-llama"), {
    "model.embed_tokens.weight": Dense.of(323, 4, (row, column) => Number(row === column)),
    "model.norm.weight": gains,
    ...Object.fromEntries(Object.entries(layer).map(([name, tensor]) => [`model.layers.0.${name}.weight`, tensor])),
  });
  patchJson(model, "config.json", {
    model_type: "headshard",
    headshard_format: 1,
    hidden_size: 4,
    intermediate_size: 4,
    num_hidden_layers: 1,
    num_attention_heads: HEADS,
    rms_norm_eps: 1e-12,
    tie_word_embeddings: true,
    attention: {
      kind: "virtual",
      head_dim: 2,
      virtual_key_heads: 2,
      virtual_value_heads: 2,
      scale: Math.SQRT1_2,
      rope_frequencies: [0],
    },
  });
  const server = await serveModel(model, { tensorParallelSize });
  const [zero, one, ...output] = await Promise.all(
    [0, 1, 2, 3].map(async (next) => (await score(server, [0, 1, next]))[1]),
  );
  expectClose(
    output.map((logprob) => (logprob - zero) / (one - zero)),
    [0.635461, 0.864539],
    1e-4,
  );
});
