import { expect, test } from "vitest";
import { choosePolicies, withHoldout } from "../../../cli/eval/policies.ts";
import { readPromptFile } from "../../../cli/eval/prompt-file.ts";
import { refusal, scratchFile } from "../../support/checkpoint-files.ts";

const labels = (texts?: string[], budgets?: number[]) => choosePolicies(texts, budgets).map(({ label }) => label);

test("budgets cross the policies that have none, and dense comes first and once", () => {
  const texts = ["snapkv:window=8", "dense", "retention=h2o:budget=1e+3", "decode=resa", "snapkv: window=8"];
  expect(labels(texts, [0.5, 64])).toEqual([
    "dense",
    "snapkv:window=8,budget=0.5",
    "snapkv:window=8,budget=64",
    "h2o:budget=1e+3",
    "decode=resa:budget=0.5",
    "decode=resa:budget=64",
  ]);
  expect(labels(["snapkv"])).toEqual(["dense", "snapkv"]);
  expect(labels(undefined, [0.1])).toEqual(["dense", "streaming:budget=0.1", "snapkv:budget=0.1"]);
});

test("every slot is named, and a holdout adds to the user's", () => {
  const [dense, { specs, method }] = choosePolicies(["prefill=delta+snapkv:holdout=8,budget=0.25"], undefined);
  expect(withHoldout(dense.specs, 65)).toEqual({ retention: "dense", decode: "dense", prefill: "dense" });
  expect(withHoldout(specs, 65)).toEqual({
    retention: "snapkv:budget=0.25,holdout=73",
    decode: "dense",
    prefill: "delta:holdout=64",
  });
  expect(method).toBe("snapkv:holdout=8+prefill=delta");
});

test("a bare name finds its slot, and a budget goes only to a method that takes one", () => {
  expect(
    labels(["hasa", "trianglemix:shallow=bfla,shallow.mass=0.9", "sale+top-k", "prefill=top-k", "new"], [64]),
  ).toEqual([
    "dense",
    "prefill=hasa",
    "prefill=trianglemix:shallow=bfla,shallow.mass=0.9",
    "decode=top-k:budget=64+prefill=sale",
    "prefill=top-k:budget=64",
    "new:budget=64",
  ]);
  expect(choosePolicies(["top-k"], undefined, "prefill")[1].label).toBe("prefill=top-k");
});

test("a prefill policy computes the whole of a task's prompt", () => {
  expect(withHoldout(choosePolicies(["hasa"], undefined)[1].specs, 1).prefill).toBe("hasa");
});

test.each([
  ["budget=0.25", /unknown slot "budget": the slots are retention, decode, prefill/],
  ["snapkv+h2o", /retention slot twice/],
  ["decode=", /names no decode policy/],
  ["", /names no retention policy/],
])("--policy %j is refused", (text, reason) => {
  expect(() => labels([text])).toThrow(reason);
});

test.each(["utf8", "utf16le"] as const)(
  "a prompt file in %s may have a BOM, CRLF and blank lines",
  async (encoding) => {
    const text =
      '\ufeff{"prompt": "é", "answer": 42, "id": 7}\r\n\r\n \r\n{"messages": [{}], "answer": ["a", "b"], "continuation": "c"}\r\n';
    expect((await readPromptFile(scratchFile("a.jsonl", Buffer.from(text, encoding)))).lines).toEqual([
      { number: 1, prompt: "é", answer: "42" },
      { number: 4, messages: [{}], answer: ["a", "b"], continuation: "c" },
    ]);
  },
);

test.each([
  ['{"prompt": ', "it is not valid JSON"],
  ['["a"]', "it must be a JSON object"],
  ['{"text": "a"}', "it needs exactly one"],
  ['{"prompt": "a", "messages": [{}]}', "it needs exactly one"],
  ['{"prompt": [1]}', '"prompt" must be'],
  ['{"messages": []}', '"messages" must be'],
  ['{"prompt": "a", "answer": " "}', '"answer" must be'],
  ['{"prompt": "a", "answer": []}', '"answer" must be'],
  ['{"prompt": "a", "answer": [{}]}', '"answer" must be'],
  ['{"prompt": "a", "continuation": ""}', '"continuation" must be'],
])("the line %s is named by its number", async (line, reason) => {
  const path = scratchFile("a.jsonl", `{"prompt": "fine"}\n\n${line}\n`);
  expect(await refusal(readPromptFile(path))).toContain(`a.jsonl, line 3: ${reason}`);
});

test("an empty file is refused, and a long list of bad lines is cut short", async () => {
  expect(await refusal(readPromptFile(scratchFile("a.jsonl", "\n\n")))).toContain("holds no prompts");
  expect(await refusal(readPromptFile(scratchFile("a.jsonl", "1\n".repeat(9))))).toMatch(/line 5: [^;]*; and 4 more$/);
});
