import { expect, test } from "vitest";
import { serveModel } from "../support/real-server.ts";
import { retentionFixture } from "../support/retention.ts";

test.for([
  { name: "tiny-llama", layers: [0, 1], cacheHeads: [[0], [1], [2]] },
  { name: "gta", layers: [0, 1], cacheHeads: [[0, 1]] },
])("kept_tokens on $name has the positions that PyTorch keeps", async ({ name, layers, cacheHeads }) => {
  const { modelPath, tokens, cases } = retentionFixture(name);
  const { post } = await serveModel(modelPath);
  for (const method of ["snapkv", "h2o", "parallelcomp"]) {
    const [reference] = cases.filter(({ policy }) => policy.startsWith(method));
    const prompt = reference.tokens ?? tokens.slice(0, reference.length);
    const fields = { prompt, max_tokens: 0, echo: true, logprobs: 0, logprob_start_len: prompt.length - 1 };
    const body = { ...fields, policies: { retention: reference.policy }, return_kept_tokens: true };
    const { kept_tokens, choices } = await (await post("/v1/completions", body)).json();
    const expand = (ranges: [number, number][]) =>
      prompt.flatMap((_, at) => (ranges.some(([start, end]) => at >= start && at < end) ? at : []));
    const heads = kept_tokens.heads.map(({ ranges, ...head }) => ({ ...head, positions: expand(ranges) }));
    const expected = layers.flatMap((layer) =>
      cacheHeads.map((cache_heads, unit) => ({ layer, cache_heads, positions: expand(reference.kept[layer][unit]) })),
    );
    expect(heads, method).toEqual(expected);
    expect(kept_tokens.tokens).toHaveLength(prompt.length);
    expect(kept_tokens.tokens.join("")).toBe(choices[0].text);
  }
});
