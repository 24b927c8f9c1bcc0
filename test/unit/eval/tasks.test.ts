import fc from "fast-check";
import { expect, test } from "vitest";
import { CaseBuilder, type Design } from "../../../cli/eval/cases.ts";
import { generatedFiller, textFiller } from "../../../cli/eval/filler.ts";
import { candidateLengths, chooseLengths } from "../../../cli/eval/lengths.ts";
import { holdsAnswer } from "../../../cli/eval/measure.ts";
import { generateProse } from "../../../cli/eval/prose.ts";
import { randomFor } from "../../../cli/eval/random.ts";
import { TASK_NAMES } from "../../../cli/eval/tasks.ts";

const BOS = 1;
/** A token for each character. */
const tokenizer = {
  tokenize: async (text: string, special = false) => [
    ...(special ? [BOS] : []),
    ...[...text].map((c) => c.charCodeAt(0)),
  ],
};
const textOf = (tokens: number[]) => String.fromCodePoint(...tokens);

async function builderOf(changes: Partial<Design>, text?: string) {
  const design = {
    seed: 0,
    tasks: TASK_NAMES,
    depths: [0.5],
    samples: 1,
    passages: 0,
    continuationTokens: 20,
    ...changes,
  };
  const filler = await (text ? textFiller(tokenizer, design.seed, text, 0) : generatedFiller(tokenizer, design.seed));
  return new CaseBuilder(tokenizer, filler, design);
}

/** Answers by reading the prompt. */
function solve(prompt: string): string | undefined {
  let owner = /Answer: The \w+ number for (\w+) is$/.exec(prompt)?.[1];
  for (const [, heir, source] of [...prompt.matchAll(/(\w+) has the same \w+ number as (\w+)\./g)].reverse()) {
    if (heir === owner) owner = source;
  }
  return new RegExp(`number for ${owner} is (\\d{5})\\.`).exec(prompt)?.[1];
}

test("a task's prompt has the exact length, one BOS, and facts that lead to its answer", async () => {
  const inputs = [fc.nat(), fc.integer({ min: 300, max: 1500 }), fc.constantFrom(0, 0.1, 0.5, 0.97, 1)] as const;
  const holds = fc.asyncProperty(...inputs, async (seed, length, depth) => {
    const cases = await (await builderOf({ seed, depths: [depth] })).casesAt(length);
    expect(cases.map(({ prompt }) => textOf(prompt).match(/\d+/g)?.length)).toEqual([1, 3, 1]);
    for (const { prompt, answers } of cases) {
      expect([prompt.length, prompt.lastIndexOf(BOS)]).toEqual([length, 0]);
      expect([solve(textOf(prompt))]).toEqual(answers);
    }
  });
  await fc.assert(holds, { seed: 1, numRuns: 30 });
});

test("the answer lies at its depth, after a full stop", async () => {
  const builder = await builderOf({ depths: [0.1, 0.5, 0.9] }, "The rain went on. ".repeat(300));
  for (const { origin, prompt, answers } of await builder.casesAt(4000)) {
    expect(Math.abs(textOf(prompt).indexOf(String(answers)) / 4000 - Number(origin.depth))).toBeLessThan(0.05);
    expect(textOf(prompt)).toMatch(new RegExp(`\\. The \\w+ number for \\w+ is ${answers?.[0]}`));
  }
});

test("the seed alone decides a prompt", async () => {
  const casesOf = async (changes: Partial<Design>) => (await builderOf(changes)).casesAt(400);
  const [alone] = await casesOf({ tasks: ["multi-key"] });
  expect(await casesOf({ samples: 2, passages: 1, depths: [0, 0.5] })).toContainEqual(alone);
  expect((await casesOf({ tasks: ["multi-key"], seed: 1 }))[0].answers).not.toEqual(alone.answers);
});

test("generated prose is varied, and has no digits", () => {
  const prose = generateProse(randomFor(0), 20_000);
  const sentences = prose.split(/[.?]\s+/);
  expect(prose).toMatch(/^[A-Za-z ,.?"\n]{20000,}$/);
  expect(new Set(sentences).size).toBeGreaterThan(0.9 * sentences.length);
});

test("passages of a short text score no token twice, and a text that is too short is refused", async () => {
  const text = textOf(Array.from({ length: 170 }, (_, index) => 0x4e00 + index));
  const builder = await builderOf({ tasks: [], passages: 8 }, text);
  const cases = await builder.casesAt(100);
  expect(new Set(cases.flatMap(({ continuation }) => continuation)).size).toBe(3 * 20);
  expect(cases.map(({ prompt }) => prompt.length)).toEqual([80, 80, 80]);
  for (const { prompt, continuation } of cases)
    expect(text).toContain(textOf([...prompt.slice(1), ...(continuation as number[])]));
  await expect(builder.casesAt(200)).rejects.toThrow("--text has 170 tokens");
  await expect((await builderOf({})).casesAt(64)).rejects.toThrow("too few for needle");
});

test("the chosen lengths are the longest at which dense solves each task that it can", async () => {
  const generate = async (prompt: number[]) => {
    const text = textOf(prompt);
    const fails = text.includes("has the same") || (text.split(/\d+/).length > 2 && prompt.length > 1024);
    return { text: fails ? "no" : String(solve(text)), tokens: [], kv: undefined as never };
  };
  expect(candidateLengths(4096, Infinity)).toEqual([2048, 1024, 512, 256]);
  expect(() => candidateLengths(4096, 100)).toThrow("--text has only 100 tokens");
  expect(await chooseLengths({ generate }, await builderOf({}), [4096, 2048, 1024, 512], () => {})).toEqual([
    512, 1024,
  ]);
});

test.each([
  [' "48213".', "48213", true],
  [" 482130", "48213", false],
  [" 148213", "48213", false],
  [" It is NEW\nYork.", "new york", true],
  [" I know", "no", false],
  ["首都は東京です", "東京", true],
  [" in C++ (mostly)", "c++ (", true],
  [" abc", "a.c", false],
])("the reply %j holds %j: %s", (reply, answer, expected) => {
  expect(holdsAnswer(reply, ["other", answer])).toBe(expected);
});
