import fc from "fast-check";
import { expect, test } from "vitest";
import { ForcedCalls } from "../../../coordinator/generation/chat/forced-calls.ts";
import type { ReplyParts } from "../../../coordinator/generation/chat/reply-parts.ts";
import type { ReplyPlan } from "../../../coordinator/generation/chat/reply-plan.ts";
import { ReplyReader } from "../../../coordinator/generation/chat/reply-reader.ts";
import { WrittenCalls } from "../../../coordinator/generation/chat/written-calls.ts";
import { CALL_FORMATS, type CallFormat } from "../../../coordinator/text/reply-formats.ts";

const written = (format: CallFormat): ReplyPlan => ({
  calls: { format, newReader: () => new WrittenCalls(format, ["f", "g"], true) },
});
const plans = {
  hermes: written(CALL_FORMATS.hermes),
  llama: written(CALL_FORMATS.llama3_json),
  required: { calls: { newReader: () => new ForcedCalls() } },
  named: { calls: { newReader: () => new ForcedCalls("f") } },
  unopened: { reasoning: { opened: false } },
  opened: { reasoning: { opened: true } },
  both: { ...written(CALL_FORMATS.hermes), reasoning: { opened: false } },
} satisfies Record<string, ReplyPlan>;

function read(plan: ReplyPlan, pieces: Iterable<string>) {
  const reader = new ReplyReader(plan);
  const parts: ReplyParts = { text: "" };
  for (const piece of pieces) reader.push(0, piece, parts);
  reader.end("", parts);
  const calls = parts.toolCalls?.map((call) => `${call.name} ${call.arguments}`);
  return { text: parts.text, reasoning: parts.reasoning, calls };
}

const tagged = (json: string) => `<tool_call>\n${json}\n</tool_call>`;
const F = '{"name": "f", "arguments": {"a": 1}}';
const G = '{"name": "g", "parameters": {}}';
const [f, g] = ['f {"a": 1}', "g {}"];

test.each<[keyof typeof plans, string, Partial<ReturnType<typeof read>>]>([
  ["hermes", `Let me see.\n${tagged(F)}\n${tagged(G)}\n`, { text: "Let me see.", calls: [f, g] }],
  ["hermes", `One ${tagged(F)} two`, { text: "One two", calls: [f] }],
  ["hermes", `<tool_call>${F}\n</tool_c`, { calls: [f] }],
  [
    "hermes",
    tagged('{"arguments": {"id": 12345678901234567890}, "name": "h"}'),
    { calls: ['h {"id": 12345678901234567890}'] },
  ],
  [
    "hermes",
    tagged('{"name": "f", "arguments": {"a": "\\"}</tool_call>"}}'),
    { calls: ['f {"a": "\\"}</tool_call>"}'] },
  ],
  ["hermes", tagged('{"name": "f", "arguments": "{\\"a\\": 1}"}') + tagged('{"name": "g"}'), { calls: [f, g] }],
  ["hermes", tagged('{"name": "f"') + tagged(G), { text: tagged('{"name": "f"'), calls: [g] }],
  ["llama", `${F}; ${G}`, { calls: [f, g] }],
  ["llama", `<|python_tag|>${G} Done`, { text: "Done", calls: [g] }],
  ["required", '[{"name": "f", "parameters": {"a": 1}}, {"name":"g","parameters":{}}]', { calls: [f, g] }],
  ["required", '[{"name": "f", "parameters": {"a": ["}', { calls: ['f {"a": ["}'] }],
  ["required", '[{"name": "f", "para', {}],
  ["named", ' {"a": 1}\n', { calls: [f] }],
  ["unopened", "<think>\nA < b\n\nc\n</think>\n\n  x</think>", { reasoning: "A < b\n\nc", text: "  x</think>" }],
  ["unopened", "<think>\n\n</think>\n\nx", { text: "x" }],
  ["unopened", "<think>\nA </thi", { reasoning: "A </thi" }],
  ["opened", "A\n</think>x", { reasoning: "A", text: "x" }],
  ["opened", "<think>A</think>x", { reasoning: "A", text: "x" }],
  ["opened", "<thi", { reasoning: "<thi" }],
  ["both", `<think>${tagged(G)}</think>\n${tagged(F)}`, { reasoning: tagged(G), calls: [f] }],
])("%s reads %j", (plan, text, expected) => {
  expect(read(plans[plan], [text])).toEqual({ text: "", ...expected });
  expect(read(plans[plan], text)).toEqual({ text: "", ...expected });
});

test.each<[keyof typeof plans, string]>([
  ["hermes", tagged('{"name": "f", "arguments": {"a": }}')],
  ["hermes", tagged('{"name": "f", "arguments": [1]}')],
  ["hermes", tagged('{"arguments": {}}')],
  ["hermes", tagged("f(1)")],
  ["hermes", `<tool_call>${F} and so on`],
  ["hermes", ' So <tool_call>\n{"name": "f", "arguments": {"a'],
  ["hermes", `${F} <<tool_c`],
  ["llama", '{"name": "Alice", "parameters": {}}\n'],
  ["llama", `For example: ${F}`],
  ["unopened", " x<think>A</think>"],
  ["unopened", "\n<thi"],
])("%s leaves %j as text", (plan, text) => {
  expect(read(plans[plan], text)).toEqual({ text });
});

const fragments = [
  "<tool_call>",
  "</tool_call>",
  "<think>",
  "</think>",
  "<|python_tag|>",
  F,
  G,
  tagged(F),
  '{"name": "f", "parameters": ',
  ...'<{}[]"\\;\n\n a😀',
];
const replies = fc.array(fc.constantFrom(...fragments), { maxLength: 14 }).map((parts) => [...parts.join("")]);

test("a reply reads the same however it is cut, and without calls or reasoning nothing of it is lost", () => {
  const cuts = fc.array(fc.integer({ min: 0, max: 15 }), { maxLength: 40 });
  fc.assert(
    fc.property(fc.constantFrom(...Object.entries<ReplyPlan>(plans)), replies, cuts, ([name, plan], reply, sizes) => {
      const rest = [...reply];
      const pieces = [...sizes.map((size) => rest.splice(0, size).join("")), rest.join("")];
      const whole = read(plan, [reply.join("")]);
      expect(read(plan, pieces)).toEqual(whole);
      if ((name === "hermes" || name === "llama") && !whole.calls) expect(whole.text).toBe(reply.join(""));
    }),
    { seed: 9, numRuns: 1500 },
  );
});

test("any arguments come out as they were written", () => {
  fc.assert(
    fc.property(fc.dictionary(fc.string(), fc.jsonValue()), fc.nat(2), (value, indent) => {
      const json = JSON.stringify(value, null, indent);
      const call = `{"name": "f", "parameters": ${json}}`;
      const texts = { hermes: tagged(call), llama: call, required: `[${call}]`, named: json };
      for (const [name, text] of Object.entries(texts)) {
        expect(read(plans[name as keyof typeof texts], text)).toEqual({ text: "", calls: [`f ${json}`] });
      }
    }),
    { seed: 9, numRuns: 100 },
  );
});

test("a constrained answer starts at the closing tag's own token, though the reasoning spells that tag", () => {
  const reader = new ReplyReader({ reasoning: { opened: true }, constraint: { kind: "object", afterToken: 3 } });
  const parts: ReplyParts = { text: "" };
  for (const [token, text] of ["a</", "think>", "b", "</think>", "{}"].entries()) reader.push(token, text, parts);
  expect(parts).toEqual({ reasoning: "a</think>b", text: "{}" });
});
