import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { openTextModel } from "../../../coordinator/text/open.ts";
import { CALL_FORMATS, chooseReplyFormats } from "../../../coordinator/text/reply-formats.ts";
import type { Chat } from "../../../coordinator/text/text-model.ts";
import { copyOfFixture, fixturePath, patchJson, refusal, scratchFile } from "../../support/checkpoint-files.ts";

const HELLO = [{ role: "user", content: "Hi {{ 1 + 1 }}" }];
const TURN = "<|im_start|>user\nHi {{ 1 + 1 }}<|im_end|>\n";

const open = async (path: string, chatTemplate?: string) => openTextModel(await openCheckpoint(path), { chatTemplate });

async function prompt(path: string, chatTemplate?: string, addGenerationPrompt = false): Promise<string> {
  const model = await open(path, chatTemplate);
  return model.tokenizer.decode(await model.encodeChat({ messages: HELLO, addGenerationPrompt }), false);
}

function withConfiguredTemplate(chat_template: unknown): string {
  const folder = patchJson(copyOfFixture("tiny-llama"), "tokenizer_config.json", { chat_template });
  rmSync(join(folder, "chat_template.jinja"));
  return folder;
}

test.each([
  ["tiny-llama", ""],
  ["tiny-llama-gguf/Q4_0.gguf", ""],
  ["tiny-llama-biased", "<s>"],
  ["tiny-llama-gguf/F16-biased.gguf", "<s>"],
])("%s renders its own template", async (model, bos) => {
  expect(await prompt(fixturePath(model))).toBe(bos + TURN);
  expect(await prompt(fixturePath(model), undefined, true)).toBe(`${bos}${TURN}<|im_start|>assistant\n`);
});

test.each(["", "{{ bos_token }}", "<s><s>"])("a prompt has one BOS when the template writes %j", async (start) => {
  expect(await prompt(fixturePath("tiny-llama-biased"), `${start}a{{ eos_token }}`)).toBe("<s>a<|im_end|>");
});

test("--chat-template takes a file, however it was saved", async () => {
  const file = scratchFile("t.jinja", Buffer.from("\ufeffA\r\n{{ messages[0].role }}\r\n", "utf16le"));
  expect(await prompt(fixturePath("tiny-llama"), file)).toBe("A\nuser");
});

test("a bad --chat-template stops the start", async () => {
  const model = fixturePath("tiny-llama");
  expect(await refusal(open(model, "gone.jinja"))).toMatch(/--chat-template: Cannot read gone.jinja/);
  expect(await refusal(open(model, "{% for %}"))).toMatch(/--chat-template: not a valid Jinja template/);
  expect(await refusal(open(model, scratchFile("t.jinja", "\n")))).toMatch(/t.jinja is empty/);
});

test("tokenizer_config.json may hold one template or several by name", async () => {
  expect(await prompt(withConfiguredTemplate("{{ 'one' }}"))).toBe("one");
  const named = ["tool_use", "default"].map((name) => ({ name, template: name }));
  expect(await prompt(withConfiguredTemplate(named))).toBe("default");
});

test.each([undefined, "{% for %}"])("with template %j plain prompts work, and chat names the remedy", async (own) => {
  const model = await open(withConfiguredTemplate(own));
  expect(await model.tokenizer.encode("a", true)).toEqual([68]);
  expect(await refusal(model.encodeChat({ messages: HELLO, addGenerationPrompt: true }))).toMatch(/--chat-template/);
});

test("a template's own refusal reaches the user", async () => {
  const model = await open(fixturePath("tiny-llama"));
  expect(
    await refusal(model.encodeChat({ messages: [{ role: "robot", content: "" }], addGenerationPrompt: true })),
  ).toMatch(/Unknown role robot/);
});

test("end tokens and sampling defaults come from the model's files", async () => {
  expect((await open(fixturePath("tiny-llama"))).tokenizer.endTokens).toEqual([2, 0]);
  expect((await open(fixturePath("tiny-llama-gguf/Q4_0.gguf"))).tokenizer.endTokens).toEqual([2, 0]);
  const folder = patchJson(copyOfFixture("tiny-llama-biased"), "generation_config.json", { top_k: 0 });
  expect((await open(folder)).samplingDefaults).toEqual({ temperature: 0.6, topP: 0.9 });
  patchJson(folder, "generation_config.json", { top_p: 7 });
  expect(await refusal(open(folder))).toMatch(/generation_config.json: top_p must be/);
});

const TOOL = { type: "function", function: { name: "f", parameters: { title: "é" } } } as const;

async function rendered(path: string, template: string | undefined, chat: Partial<Chat>): Promise<string> {
  const model = await open(path, template);
  return model.tokenizer.decode(
    await model.encodeChat({ messages: HELLO, addGenerationPrompt: false, ...chat }),
    false,
  );
}

test("a template sees tools, calls, results and variables as transformers would show them", async () => {
  const messages = [
    {
      role: "assistant",
      content: "",
      reasoning: "So",
      toolCalls: [{ type: "function", function: { name: "f", arguments: { a: 1 } } } as const],
    },
    { role: "tool", content: "2", toolCallId: "x", toolCalls: [] },
  ];
  const chat = { messages, tools: [TOOL], variables: { mood: "!" } };
  expect(await rendered(fixturePath("tiny-llama"), "{{ tools | tojson }}{{ messages | tojson }}{{ mood }}", chat)).toBe(
    '[{"type": "function", "function": {"name": "f", "parameters": {"title": "é"}}}]' +
      '[{"role": "assistant", "content": "", "reasoning": "So", "reasoning_content": "So", ' +
      '"tool_calls": [{"type": "function", "function": {"name": "f", "arguments": {"a": 1}}}]}, ' +
      '{"role": "tool", "content": "2", "tool_call_id": "x"}]!',
  );
});

test("a chat with tools takes the template named tool_use", async () => {
  const folder = withConfiguredTemplate(["tool_use", "default"].map((name) => ({ name, template: name })));
  expect(await rendered(folder, undefined, { tools: [TOOL] })).toBe("tool_use");
});

test("a continued message ends the prompt, trimmed only if the template trims", async () => {
  const chat = { messages: [{ role: "assistant", content: "end " }], continueFinalMessage: true };
  const model = fixturePath("tiny-llama-biased");
  expect(await rendered(model, "{{ messages[0].content }}end ", chat)).toBe("<s>end ");
  expect(await rendered(model, "{{ messages[0].content | trim }}<|im_end|>", chat)).toBe("<s>end");
  expect(await refusal(rendered(model, "{{ 1 }}", chat))).toMatch(/continue_final_message/);
});

test("the format of calls comes from the flag, or else from the template", () => {
  const hermes = '<tool_call>{\\"name\\": NAME, \\"arguments\\": OBJECT}</tool_call>';
  expect(chooseReplyFormats({}, hermes).calls).toBe(CALL_FORMATS.hermes);
  expect(chooseReplyFormats({}, '"parameters" <|start_header_id|>ipython').calls).toBe(CALL_FORMATS.llama3_json);
  expect(chooseReplyFormats({}, `${hermes}<function=`).calls).toBeUndefined();
  expect(chooseReplyFormats({ toolCallParser: "llama3_json" }, hermes).calls).toBe(CALL_FORMATS.llama3_json);
  expect(() => chooseReplyFormats({ enableAutoToolChoice: true }, "plain")).toThrow(/--tool-call-parser/);
});
