import { expect, test } from "vitest";
import { serveScript } from "../../support/scripted-apis.ts";

test("what cannot go with beam search is refused by name", async () => {
  const { post, engine } = await serveScript({ tokens: [] });
  const tools = [{ type: "function", function: { name: "f" } }];
  const refused = {
    n: 11,
    length_penalty: 11,
    max_tokens: 0,
    temperature: 0.5,
    top_k: 5,
    top_p: 0.9,
    min_p: 0.1,
    repetition_penalty: 1.1,
    frequency_penalty: 1,
    presence_penalty: 1,
    logit_bias: { 5: 1 },
    stop: "a",
    min_tokens: 1,
    allowed_token_ids: [5],
    response_format: { type: "json_object" },
    tool_choice: "required",
    policies: { retention: "streaming" },
  };
  for (const [name, value] of Object.entries(refused)) {
    const chat = { messages: [{ role: "user", content: "a" }], tools, tool_choice: "none", prompt_logprobs: 0 };
    const { error } = await (
      await post("/v1/chat/completions", { ...chat, use_beam_search: true, [name]: value })
    ).json();
    const message = expect.stringMatching(name === "length_penalty" ? "between -10 and 10" : "use_beam_search");
    expect(error).toMatchObject({ code: 400, param: name, message });
  }
  expect(engine.requests).toEqual([]);
});
