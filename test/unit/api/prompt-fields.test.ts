import { expect, test } from "vitest";
import { eventsOf, serveScript } from "../../support/scripted-apis.ts";
import { UNLIKELY } from "../../support/scripted-engine.ts";
import { BOS, EOS, HELLO, toyTokens, WORLD } from "../../support/toy-text-model.ts";

const script = { tokens: [HELLO, EOS], alternatives: [WORLD, HELLO] };
const messages = [{ role: "user", content: "hi" }];

test("prompt_logprobs has its own count of alternatives, for every choice, streamed or not", async () => {
  const { post } = await serveScript(script);
  const world = { [WORLD]: { logprob: -0.5, rank: 1, decoded_token: " world" } };
  const expected = [null, { ...world, 97: { logprob: UNLIKELY, rank: null, decoded_token: "a" } }, world];
  const body = { prompt: "a world", prompt_logprobs: 1, n: 2, best_of: 2 };
  const { choices } = await (await post("/v1/completions", body)).json();
  for (const choice of choices)
    expect([choice.prompt_logprobs, choice.logprobs, choice.text]).toEqual([expected, null, "Hello"]);
  const [first] = await eventsOf(await post("/v1/completions", { ...body, stream: true, logprobs: 2 }));
  expect(first.choices[0].prompt_logprobs).toEqual(expected);
  expect(first.choices[0].logprobs.top_logprobs).toEqual([{ " world": -0.5, Hello: -1 }]);

  const chat = await (await post("/v1/chat/completions", { messages, prompt_logprobs: 2, logprobs: true })).json();
  expect(chat.prompt_logprobs).toHaveLength(chat.usage.prompt_tokens);
  expect(chat.choices[0].logprobs.content[0].top_logprobs).toEqual([]);
});

test("truncate_prompt_tokens keeps one end of a prompt, and the BOS that was added", async () => {
  const { post, engine } = await serveScript(script);
  for (const [fields, kept] of [
    [{ prompt: "abcd", truncate_prompt_tokens: 3 }, "<s>cd"],
    [{ prompt: "abcd", truncate_prompt_tokens: 3, truncation_side: "right" }, "<s>ab"],
    [{ prompt: "abcd", truncate_prompt_tokens: 9 }, "<s>abcd"],
    [{ prompt: [BOS, 97, 98], truncate_prompt_tokens: 2 }, "ab"],
    [{ prompt: `${"a".repeat(5000)}bc`, truncate_prompt_tokens: -1, max_tokens: 60 }, "<s>abc"],
  ] as const) {
    await post("/v1/completions", fields);
    expect(engine.requests.pop()?.prompt).toEqual(toyTokens(kept));
  }
  const echoed = await post("/v1/completions", {
    prompt: "abcd",
    truncate_prompt_tokens: 2,
    add_special_tokens: false,
    echo: true,
  });
  expect((await echoed.json()).choices[0].text).toBe("cdHello");
  const refused = await post("/v1/completions", { prompt: "a", truncate_prompt_tokens: 0 });
  expect((await refused.json()).error.param).toBe("truncate_prompt_tokens");
});

test("return_tokens_as_token_ids spells the tokens of log-probabilities as ids", async () => {
  const { post } = await serveScript(script);
  const fields = { return_tokens_as_token_ids: true, max_tokens: 1 };
  const [hello, world] = [`token_id:${HELLO}`, `token_id:${WORLD}`];
  const completion = await (await post("/v1/completions", { ...fields, prompt: "a", logprobs: 1 })).json();
  expect(completion.choices[0].logprobs).toMatchObject({
    tokens: [hello],
    top_logprobs: [{ [world]: -0.5, [hello]: -1 }],
  });
  const chat = await (
    await post("/v1/chat/completions", { ...fields, messages, logprobs: true, top_logprobs: 1 })
  ).json();
  expect(chat.choices[0].logprobs.content).toMatchObject([{ token: hello, top_logprobs: [{ token: world }] }]);
});
