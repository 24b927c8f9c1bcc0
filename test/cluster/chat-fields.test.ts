import { expect, test } from "vitest";
import { expectClose } from "../support/closeness.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import { readReference } from "../support/reference.ts";

type Alternatives = Record<string, { logprob: number; rank: number | null }>;

test("prompt_logprobs equal the reference's when the prompt is cached, and only the first is null", async () => {
  const server = await serveModel(fixturePath("tiny-llama"), { threads: 1 });
  const reference = readReference("tiny-llama/reference.json");
  const prompt = reference.tokens.slice(0, 50);
  await server.complete({ prompt, max_tokens: 1 });
  expect((await server.complete({ prompt, max_tokens: 1 })).cachedTokens).toBe(48);

  const extremes = { temperature: 0.0001, top_k: 1, logit_bias: { 9: 100, 10: -100 }, ignore_eos: true };
  const fields = { prompt, prompt_logprobs: 3, logprobs: 20, max_tokens: 3, n: 2, ...extremes };
  const { choices } = await (await server.post("/v1/completions", fields)).json();
  expect(choices).toHaveLength(2);
  for (const { prompt_logprobs, logprobs } of choices) {
    const [first, ...rest]: Alternatives[] = prompt_logprobs;
    expect(first).toBeNull();
    const actual = rest.map((entry, at) => entry[prompt[at + 1]].logprob);
    expectClose(actual, reference.logprobs.slice(0, 49), 2e-3, "prompt_logprobs");
    const all = [
      ...rest.flatMap((entry) => Object.values(entry).map(({ logprob }) => logprob)),
      ...logprobs.token_logprobs,
      ...logprobs.top_logprobs.flatMap(Object.values),
    ];
    expect(all.filter((logprob) => !Number.isFinite(logprob))).toEqual([]);
  }
});

test("a chat reaches the model with one BOS, even when it is truncated", async () => {
  const server = await serveModel(fixturePath("tiny-llama-biased"), { threads: 1 });
  const [bos] = await server.model.text.tokenizer.encode("<s>", false);
  for (const truncate_prompt_tokens of [null, 4]) {
    const fields = { messages: [{ role: "user", content: "Hi" }], max_tokens: 1, return_token_ids: true };
    const reply = await (await server.post("/v1/chat/completions", { ...fields, truncate_prompt_tokens })).json();
    expect(reply.prompt_token_ids.lastIndexOf(bos)).toBe(0);
  }
});
