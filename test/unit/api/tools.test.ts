import fc from "fast-check";
import type { ChatCompletion } from "openai/resources";
import { expect, test, vi } from "vitest";
import { CALL_FORMATS, REASONING_FORMATS } from "../../../coordinator/text/reply-formats.ts";
import { inference, serveScript } from "../../support/scripted-apis.ts";
import { BOS, EOS, toyTokens } from "../../support/toy-text-model.ts";

const parameters = { type: "object", properties: { a: { type: "string" } } };
const tools = ["f", "g"].map((name) => ({ type: "function" as const, function: { name, parameters } }));
const chat = { model: "toys/toy", messages: [{ role: "user" as const, content: "hi" }], tools };
const CALL = '<tool_call>\n{"name": "f", "arguments": {"a": "😀"}}\n</tool_call>';

async function serveReply(text: string, reasoning?: keyof typeof REASONING_FORMATS) {
  const server = await serveScript({ tokens: [...toyTokens(text), EOS] });
  server.engine.maxModelLen = 2000;
  server.model.text.replyFormats = { calls: CALL_FORMATS.hermes, reasoning: reasoning && REASONING_FORMATS[reasoning] };
  const ask = async (fields: object = {}) => (await server.post("/v1/chat/completions", { ...chat, ...fields })).json();
  return { ...server, ask };
}

test("calls are given apart from the text, and end the reply with tool_calls", async () => {
  const { ask } = await serveReply(`Hello\n${CALL}\n${CALL}`);
  const call = {
    id: expect.stringMatching(/^[A-Za-z0-9]{9}$/),
    type: "function",
    function: { name: "f", arguments: '{"a": "😀"}' },
  };
  const [{ message, finish_reason }] = (await ask()).choices;
  expect(message).toEqual({ role: "assistant", content: "Hello", tool_calls: [call, call] });
  expect(message.tool_calls[0].id).not.toBe(message.tool_calls[1].id);
  expect(finish_reason).toBe("tool_calls");

  expect((await ask({ parallel_tool_calls: false })).choices[0].message.tool_calls).toEqual([call]);
  expect((await ask({ max_tokens: 82 })).choices[0]).toMatchObject({
    message: { content: "Hello\n<tool_call>\n{", tool_calls: [call] },
    finish_reason: "length",
  });
  for (const fields of [{ tool_choice: "none" }, { tools: null }]) {
    expect((await ask(fields)).choices[0].message).toEqual({ role: "assistant", content: `Hello\n${CALL}\n${CALL}` });
  }
});

test("the SDK reports a streamed call as done, though it came with the reply's end", async () => {
  const { openai, engine } = await serveReply(CALL);
  engine.script.tokensPerUpdate = 1000;
  const done: string[] = [];
  await openai.chat.completions
    .stream(chat)
    .on("tool_calls.function.arguments.done", (call) => done.push(call.arguments))
    .done();
  expect(done).toEqual(['{"a": "😀"}']);
});

test("the SDK rebuilds the plain reply, however the tokens are grouped and wherever the reply is cut", async () => {
  const { openai, engine } = await serveReply("", "qwen3");
  const fragments = fc.constantFrom(
    CALL,
    CALL,
    "<tool_call>{",
    "</tool_call>",
    "</think>",
    "\n",
    "Hello",
    "é",
    ". END of",
  );
  const cases = fc.record({
    start: fc.constantFrom("", "<think>\nHello é\n</think>\n\n", "<think>"),
    rest: fc.array(fragments, { maxLength: 4 }),
    tokensPerUpdate: fc.integer({ min: 1, max: 60 }),
    max_tokens: fc.integer({ min: 1, max: 250 }),
    stop: fc.constantFrom(null, null, "END", "</tool_call>", '😀"'),
  });
  const essence = ({ choices: [{ message, finish_reason, logprobs }], usage }: ChatCompletion) => ({
    content: message.content,
    calls: message.tool_calls?.map((call) => call.type === "function" && [call.function.name, call.function.arguments]),
    finish_reason,
    logprobs,
    usage,
  });
  await fc.assert(
    fc.asyncProperty(cases, async ({ start, rest, tokensPerUpdate, ...fields }) => {
      const tokens = [...toyTokens(start + rest.join("")), EOS];
      const body = { ...chat, ...fields, logprobs: true };
      engine.script = { tokens, tokensPerUpdate: 1000 };
      const plain = await openai.chat.completions.create(body);
      engine.script = { tokens, tokensPerUpdate };
      // The SDK keeps only the last piece of a field that it does not know.
      let reasoning = "";
      const stream = openai.chat.completions.stream({ ...body, stream_options: { include_usage: true } });
      stream.on("chunk", ({ choices }) => {
        reasoning += Reflect.get(choices[0]?.delta ?? {}, "reasoning") ?? "";
      });
      expect(essence(await stream.finalChatCompletion())).toEqual(essence(plain));
      expect(reasoning).toBe(Reflect.get(plain.choices[0].message, "reasoning") ?? "");
    }),
    { seed: 9, numRuns: 40 },
  );
});

test("tags are read though they are special tokens", async () => {
  const { ask, model, engine } = await serveReply("", "deepseek_r1");
  const { bytesOf } = model.text.tokenizer;
  model.text.tokenizer.bytesOf = (token) => (token === BOS ? Buffer.from("</think>") : bytesOf(token));
  engine.script.tokens = toyTokens("ab<s>c</s>");
  const { choices, usage } = await ask();
  expect(choices[0].message).toEqual({ role: "assistant", reasoning: "ab", content: "c" });
  expect(usage.completion_tokens_details).toEqual({ reasoning_tokens: 3 });
  expect((await ask({ include_reasoning: false })).choices[0].message).toEqual({ role: "assistant", content: "c" });

  engine.script.tokens = [0xc3, ...toyTokens("<s>c</s>")];
  expect((await ask()).choices[0].message).toMatchObject({ reasoning: "\ufffd", content: "c" });
});

test.each([
  ["qwen3", "", { content: "a</think>b" }],
  ["qwen3", "<think>\n", { reasoning: "a", content: "b" }],
  ["deepseek_r1", "", { reasoning: "a", content: "b" }],
  ["deepseek_r1", "<think>\n\n</think>\n\n", { content: "a</think>b" }],
] as const)("%s follows a prompt that ends in %j", async (parser, ending, message) => {
  const { ask, model } = await serveReply("a</think>b", parser);
  vi.spyOn(model.text, "encodeChat").mockResolvedValue(toyTokens(`user:<think>;>${ending}`));
  expect((await ask()).choices[0].message).toEqual({ role: "assistant", ...message });
});

test("a continued message goes on in its think block, or after it", async () => {
  const { ask } = await serveReply("a</think>b", "deepseek_r1");
  const after = async (content: string) => {
    const messages = [...chat.messages, { role: "assistant", content }];
    return (await ask({ messages, continue_final_message: true })).choices[0].message.reasoning;
  };
  expect([await after("<think>So"), await after("So")]).toEqual(["a", undefined]);
});

test("the template gets tools, calls with parsed arguments, results and variables", async () => {
  const { ask, model } = await serveReply("ok");
  const encodeChat = vi.spyOn(model.text, "encodeChat");
  const sent = ['{"a": 1}', '{"a', `${'{"a":'.repeat(100)}1${"}".repeat(100)}`].map((text) => ({
    id: "x",
    type: "function",
    function: { name: "f", arguments: text },
  }));
  const messages = [
    { role: "assistant", content: null, reasoning_content: "So", tool_calls: sent },
    { role: "tool", tool_call_id: "x", content: "2" },
  ];
  await ask({ messages, chat_template_kwargs: { enable_thinking: false } });
  const toolCalls = [{ a: 1 }, {}, {}].map((parsed) => ({
    id: "x",
    type: "function",
    function: { name: "f", arguments: parsed },
  }));
  expect(encodeChat.mock.calls[0][0]).toEqual({
    kind: "chat",
    messages: [
      { role: "assistant", content: "", reasoning: "So", toolCalls },
      { role: "tool", content: "2", toolCallId: "x" },
    ],
    addGenerationPrompt: true,
    tools,
    variables: { enable_thinking: false },
  });
});

test("bad tools and choices are refused by name", async () => {
  const { ask, model } = await serveReply("ok", "deepseek_r1");
  model.text.replyFormats.calls = undefined;
  const none = { tool_choice: "none" };
  for (const [fields, param, message] of [
    [{}, "tool_choice", /--tool-call-parser/],
    [{ tool_choice: "any" }, "tool_choice", /must be "none"/],
    [{ tool_choice: "required", tools: [] }, "tool_choice", /no tools/],
    [{ tool_choice: { type: "function", function: { name: "h" } } }, "tool_choice", /"h"/],
    [{ tool_choice: "required" }, "tool_choice", /no token for <\/think>/],
    [{ ...none, tools: [{ type: "custom", function: { name: "f" } }] }, "tools", /tools\[0\]\.type must be "function"/],
    [{ ...none, tools: [tools[0], tools[0]] }, "tools", /"f" twice/],
    [{ ...none, tools: [{ function: { name: "f", parameters: { type: "string" } } }] }, "tools", /type "object"/],
    [{ tools: Array(1025).fill(0) }, "tools", /limit is 1024/],
    [{ ...none, tools: [{ function: { name: "f", description: "a".repeat(20_000) } }] }, "messages", /bytes/],
    [{ ...none, chat_template_kwargs: { messages: [] } }, "chat_template_kwargs", /messages/],
    [{ ...none, continue_final_message: true, add_generation_prompt: true }, "continue_final_message", /both/],
    [{ reasoning_effort: "low" }, "reasoning_effort", /chat template/],
  ] as const) {
    const { error } = await ask({ ...fields, stream: true });
    expect(error).toMatchObject({ code: 400, param, message: expect.stringMatching(message) });
  }
});

test("gRPC takes tools and past calls, and gives calls and reasoning", async () => {
  const { grpc, model } = await serveReply(`<think>So</think>${CALL}`, "qwen3");
  const encodeChat = vi.spyOn(model.text, "encodeChat");
  const messages = [{ role: "assistant", toolCalls: [{ id: "x", name: "f", arguments: '{"a": 1}' }] }];
  const ask = (fields: object) => grpc.call(inference.Generate, { chat: { messages, ...fields } });
  const offered = { tools: [{ name: "f", parameters: JSON.stringify(parameters) }] };
  expect((await ask(offered)).choices).toMatchObject([
    { text: "", reasoning: "So", toolCalls: [{ index: 0, name: "f", arguments: '{"a": "😀"}' }] },
  ]);
  expect(encodeChat.mock.calls[0][0]).toMatchObject({
    tools: [tools[0]],
    messages: [{ toolCalls: [{ id: "x", function: { name: "f", arguments: { a: 1 } } }] }],
  });
  expect((await ask({ ...offered, toolChoice: "none" })).choices).toMatchObject([{ text: CALL, toolCalls: [] }]);
  await expect(ask({ ...offered, toolName: "h" })).rejects.toThrow(/INVALID_ARGUMENT.*"h"/);
  await expect(ask({ tools: [{ name: "f", parameters: "{" }] })).rejects.toThrow(/tools\[0\]\.parameters must be/);
});
