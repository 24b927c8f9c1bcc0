import OpenAI from "openai";
import { zodResponseFormat } from "openai/helpers/zod";
import { expect, test } from "vitest";
import { z } from "zod";
import { API_KEY, here, runTool, serveDemo } from "./tools.ts";

const QUESTION = "What is the capital of France, and what is it known for?";

/** The calls of openai_calls.py. */
async function callFromNode(baseURL: string) {
  const client = new OpenAI({ baseURL, apiKey: API_KEY, maxRetries: 0 });
  const model = (await client.models.list()).data[0].id;
  const messages = [{ role: "user" as const, content: QUESTION }];
  const chat = { model, messages, temperature: 0, max_completion_tokens: 12 };
  const { completions } = client.chat;

  const [plain] = (await completions.create({ ...chat, logprobs: true, top_logprobs: 2 })).choices;
  const streamed = await completions.stream({ ...chat, stream_options: { include_usage: true } }).finalChatCompletion();
  const prompt = ["1, 2, 3,", "a, b, c,"];
  const { choices } = await client.completions.create({ model, prompt, n: 2, temperature: 0, max_tokens: 2 });
  const format = zodResponseFormat(z.object({ city: z.string(), is_in_europe: z.boolean() }), "Capital");
  const parsed = await completions.parse({ ...chat, max_completion_tokens: 60, response_format: format });
  const errorOf = (caller: OpenAI, fields = {}) =>
    caller.chat.completions.create({ ...chat, ...fields }).catch((error) => [error.constructor.name, error.param]);
  return {
    model,
    plain: plain.message.content,
    spelt: plain.logprobs?.content?.map(({ token }) => token).join(""),
    streamed: streamed.choices[0].message.content,
    streamedTokens: streamed.usage?.completion_tokens,
    completions: choices.map(({ text }) => text),
    parsed: parsed.choices[0].message.parsed,
    errors: [
      await errorOf(client, { top_p: 0 }),
      await errorOf(client, { model: "other" }),
      await errorOf(client.withOptions({ apiKey: "wrong" })),
    ],
  };
}

test("the openai packages for Node and Python", async () => {
  const { http, model } = await serveDemo("--dtype=float32");
  const fromNode = await callFromNode(`${http}/v1`);
  expect(fromNode).toEqual({
    model,
    plain: expect.stringContaining("Paris"),
    spelt: fromNode.plain,
    streamed: fromNode.plain,
    streamedTokens: 12,
    completions: [" 4", " 4", " d,", " d,"],
    parsed: { city: expect.any(String), is_in_europe: expect.any(Boolean) },
    errors: [
      ["BadRequestError", "top_p"],
      ["NotFoundError", "model"],
      ["AuthenticationError", null],
    ],
  });
  const fromPython = await runTool(["python", here("openai_calls.py")], { OPENAI_BASE_URL: `${http}/v1` });
  expect(JSON.parse(fromPython)).toEqual(fromNode);
});

test("Python's gRPC, from the contract and from reflection", async () => {
  const { grpc } = await serveDemo();
  const env = { HEADSHARD_API_KEY: API_KEY };
  expect(await runTool(["python", "examples/generate.py", grpc, QUESTION], env)).toMatch(/Paris.*\n\d+ tokens\n$/s);

  const request = JSON.stringify({
    text: "1, 2, 3,",
    decoding: { logitBias: { 0: -1 } },
    stopping: { stopStrings: ["6"] },
  });
  const { outputs } = JSON.parse(await runTool(["python", here("reflected_calls.py"), grpc, request], env));
  expect(outputs).toMatchObject({ text: " 4, 5, ", finishInfo: { finishReason: "STOP", stopString: "6" } });
});
