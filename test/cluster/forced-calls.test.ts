import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import OpenAI from "openai";
import type { ChatCompletion } from "openai/resources";
import { expect, test } from "vitest";
import { z } from "zod";
import { copyOfFixture } from "../support/checkpoint-files.ts";
import { serveModel } from "../support/real-server.ts";

const unit = z.enum(["c", "f"]).meta({ id: "unit" });
const parameters = {
  convert: z.strictObject({ from: unit, to: unit, degrees: z.int().min(0).max(99) }),
  "say it": z.strictObject({ word: z.enum(['"}]', "é"]) }),
  wait: z.strictObject({}),
};
const tools = Object.entries(parameters).map(([name, schema]) => ({
  type: "function" as const,
  function: { name, parameters: name === "wait" ? undefined : z.toJSONSchema(schema) },
}));
const THINK_CLOSING = 3;

const essence = ({ choices }: ChatCompletion) =>
  choices.map(({ message, finish_reason }) => ({
    finish_reason,
    content: message.content,
    calls: message.tool_calls?.flatMap((call) =>
      call.type === "function" ? [[call.function.name, call.function.arguments]] : [],
    ),
  }));

test("a model with random weights reasons freely, and then makes the calls that tool_choice asks for", async () => {
  const folder = copyOfFixture("tiny-llama");
  const tokenizer = join(folder, "tokenizer.json");
  writeFileSync(tokenizer, readFileSync(tokenizer, "utf8").replaceAll('"<s>"', '"</think>"'));
  const server = await serveModel(folder, { threads: 1, reasoningParser: "deepseek_r1" });
  const { completions } = new OpenAI({ baseURL: `${server.httpAddress}/v1`, apiKey: "none" }).chat;
  const messages = [{ role: "user" as const, content: "Hi" }];
  const chat = {
    model: "m",
    messages,
    tools,
    n: 2,
    seed: 1,
    temperature: 5,
    logit_bias: { [THINK_CLOSING]: 22, 0: -100, 2: -100 },
  };

  const required = { ...chat, tool_choice: "required" as const, parallel_tool_calls: false };
  const reply = await completions.create(required);
  expect(reply.choices.some(({ message }) => Reflect.get(message, "reasoning"))).toBe(true);
  for (const { calls = [], ...rest } of essence(reply)) {
    expect({ ...rest, count: calls.length }).toEqual({ finish_reason: "tool_calls", content: null, count: 1 });
    parameters[calls[0][0] as keyof typeof parameters].parse(JSON.parse(calls[0][1]));
  }

  const named = { ...chat, tool_choice: { type: "function" as const, function: { name: "convert" } } };
  for (const { calls = [], finish_reason } of essence(await completions.create(named))) {
    expect([finish_reason, calls.map(([name]) => name)]).toEqual(["stop", ["convert"]]);
    parameters.convert.parse(JSON.parse(calls[0][1]));
  }

  for (const body of [
    { ...required, parallel_tool_calls: true, max_tokens: 90 },
    { ...named, max_tokens: 20 },
  ]) {
    const plain = essence(await completions.create(body));
    expect(plain.some(({ finish_reason, calls }) => finish_reason === "length" && calls)).toBe(true);
    expect(essence(await completions.stream(body).finalChatCompletion())).toEqual(plain);
  }
});
