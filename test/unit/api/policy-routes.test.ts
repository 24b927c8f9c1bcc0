import { expect, test } from "vitest";
import { eventsOf, serveScript } from "../../support/scripted-apis.ts";
import { EOS } from "../../support/toy-text-model.ts";

test("/v1/policies lists every method, and why one cannot run", async () => {
  const { httpAddress, model } = await serveScript({ tokens: [] });
  model.policies.defaults = { retention: "snapkv:budget=64" };
  const { defaults, policies } = await (await fetch(`${httpAddress}/v1/policies`)).json();
  expect(defaults).toEqual({ prefill: "dense", decode: "dense", retention: "snapkv:budget=64" });
  const countIn = (slot: string) => policies.filter((policy) => policy.slot === slot).length;
  expect(["prefill", "decode", "retention"].map(countIn)).toEqual([7, 6, 11]);
  expect(policies).toContainEqual({
    slot: "retention",
    name: "snapkv",
    summary: expect.any(String),
    parameters: ["budget", "window", "pooling", "kernel", "holdout"],
    available: true,
  });
  const reason = expect.stringContaining("headshard calibrate moa");
  expect(policies).toContainEqual(expect.objectContaining({ name: "moa", available: false, reason }));
});

test("kept_tokens ends a stream, leaves out windowed layers, and is absent unasked", async () => {
  const { post, model } = await serveScript({ tokens: [97, 98, EOS] });
  const [layer] = model.config.layers;
  model.config.layers = [{ ...layer, attention: { ...layer.attention, window: 4 } }, layer];
  const prompt = [97, 0xc3, 0xa9];
  const events = await eventsOf(await post("/v1/completions", { prompt, stream: true, return_kept_tokens: true }));
  const kept = { tokens: ["a", "", "é"], heads: [{ layer: 1, cache_heads: [0], ranges: [[0, 3]] }] };
  expect(events.map((event) => event.kept_tokens)).toEqual([undefined, undefined, kept]);
  expect(await (await post("/v1/completions", { prompt })).json()).not.toHaveProperty("kept_tokens");
});

test.for([
  [{ n: 2 }, "one prompt, and n of 1"],
  [{ prompt: ["a", "b"] }, "one prompt, and n of 1"],
  [{ stop: "x" }, "stop strings"],
  [{ return_kept_tokens: "yes" }, "true or false"],
  [{ max_tokens: 32 }, "at most 32 tokens"],
] as const)("return_kept_tokens refuses %j", async ([fields, cause]) => {
  const { post, model } = await serveScript({ tokens: [EOS] });
  Object.assign(model.config, { layers: model.config.layers.slice(0, 1), cacheHeads: 2 ** 17 });
  const { error } = await (await post("/v1/completions", { prompt: "a", return_kept_tokens: true, ...fields })).json();
  expect(error).toMatchObject({ code: 400, param: "return_kept_tokens", message: expect.stringContaining(cause) });
  expect(model.engine.requests).toEqual([]);
});

test("an open console's polls stay out of the usual log", async () => {
  const { httpAddress, log } = await serveScript({ tokens: [] });
  await (await fetch(`${httpAddress}/v1/cluster`)).text();
  await expect.poll(() => log.map((line) => JSON.parse(line))).toMatchObject([{ route: "GET /v1/cluster", level: 20 }]);
});
