import { expect, test } from "vitest";
import { OverloadedError } from "../../coordinator/engine/engine.ts";
import { Generation } from "../../coordinator/generation/generation.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import { scrape } from "../support/scrape.ts";

test("n choices compute their prompt once, and equal separate requests with seeds that count up", async () => {
  const server = await serveModel(fixturePath("tiny-llama"), { threads: 1, kvCacheMemoryBytes: 2 ** 20 });
  const prompt = Array.from({ length: 3 * 16 + 2 }, (_, place) => 5 + place);
  const fields = { prompt, temperature: 1, max_tokens: 6, ignore_eos: true, return_token_ids: true };
  const { choices, usage } = await (await server.post("/v1/completions", { ...fields, n: 4, seed: 10 })).json();
  expect(usage).toMatchObject({
    prompt_tokens: 50,
    completion_tokens: 24,
    prompt_tokens_details: { cached_tokens: 0 },
  });
  const { value, text } = await scrape(server.httpAddress);
  expect(value("vllm:prefix_cache_hits_total")).toBe(3 * 48);

  const { cacheHeads, layers } = server.model.config;
  const { headSize } = layers[0].attention as { headSize: number };
  const float32BytesPerBlock = 16 * layers.length * 2 * cacheHeads * headSize * 4;
  expect(text).toContain(`block_size="16",num_gpu_blocks="${Math.floor(2 ** 20 / float32BytesPerBlock)}"`);

  const replies = choices.map(({ token_ids }: { token_ids: number[] }) => token_ids);
  const apart = await Promise.all(
    [10, 11, 12, 13].map((seed) => server.complete({ ...fields, seed, cache_salt: `${seed}` })),
  );
  expect(replies).toEqual(apart.map(({ tokens }) => tokens));
  expect(new Set(replies.map(String)).size).toBe(4);
  await server.expectIdle();
});

test("a request that was accepted gets all its choices, through a full queue and a drain", async () => {
  const { model, engine } = await serveModel(fixturePath("tiny-llama"), {
    threads: 1,
    maxNumQueuedReqs: 4,
    maxNumQueuedTokens: 3,
  });
  const prompt = { kind: "tokens" as const, tokens: [5, 6, 7] };
  const start = (prompts: number, n: number) =>
    Generation.start(
      model,
      { prompts: Array(prompts).fill(prompt), n, maxTokens: 1, sampling: {} },
      new AbortController().signal,
    );
  expect((await (await start(1, 5)).collect()).choices).toHaveLength(5);
  const generation = await start(2, 2);
  const refused = start(1, 1);
  await expect(refused).rejects.toBeInstanceOf(OverloadedError);
  await expect(refused).rejects.toThrow("--max-num-queued-reqs");
  const [{ choices }] = await Promise.all([generation.collect(), engine.drain(60_000).then(() => engine.close())]);
  expect(choices.map(({ finish }) => finish)).toEqual(Array(4).fill(expect.stringMatching(/length|stop/)));
});
