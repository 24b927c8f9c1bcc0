import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { openTextModel } from "../../../coordinator/text/open.ts";
import { copyOfFixture, fixturePath, patchJson, refusal, scratchFile } from "../../support/checkpoint-files.ts";

const HELLO = [{ role: "user", content: "Hi {{ 1 + 1 }}" }];
const TURN = "<|im_start|>user\nHi {{ 1 + 1 }}<|im_end|>\n";

const open = async (path: string, chatTemplate?: string) => openTextModel(await openCheckpoint(path), { chatTemplate });

async function prompt(path: string, chatTemplate?: string, addGenerationPrompt = false): Promise<string> {
  const model = await open(path, chatTemplate);
  return model.tokenizer.decode(await model.encodeChat(HELLO, addGenerationPrompt), false);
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
  expect(await refusal(model.encodeChat(HELLO, true))).toMatch(/--chat-template/);
});

test("a template's own refusal reaches the user", async () => {
  const model = await open(fixturePath("tiny-llama"));
  expect(await refusal(model.encodeChat([{ role: "robot", content: "" }], true))).toMatch(/Unknown role robot/);
});

test("end tokens and sampling defaults come from the model's files", async () => {
  expect((await open(fixturePath("tiny-llama"))).tokenizer.endTokens).toEqual([2, 0]);
  expect((await open(fixturePath("tiny-llama-gguf/Q4_0.gguf"))).tokenizer.endTokens).toEqual([2, 0]);
  const folder = patchJson(copyOfFixture("tiny-llama-biased"), "generation_config.json", { top_k: 0 });
  expect((await open(folder)).samplingDefaults).toEqual({ temperature: 0.6, topP: 0.9 });
  patchJson(folder, "generation_config.json", { top_p: 7 });
  expect(await refusal(open(folder))).toMatch(/generation_config.json: top_p must be/);
});
