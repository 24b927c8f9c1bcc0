import { readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Corpus, readTexts } from "../../../cli/calibrate/corpus.ts";
import { Random } from "../../../cli/calibrate/random.ts";
import { SampleMaker, sampleLengths } from "../../../cli/calibrate/samples.ts";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { openTextModel } from "../../../coordinator/text/open.ts";
import { fixturePath, refusal, scratchFile } from "../../support/checkpoint-files.ts";

const PASSAGE = readFileSync(fixturePath("demo/passage.txt"), "utf8").trim();

async function corpusOf(text: string, model = "tiny-llama-biased") {
  return Corpus.of(text, (await openTextModel(await openCheckpoint(fixturePath(model)))).tokenizer);
}

describe.each(["tiny-llama", "tiny-llama-biased", "families/gemma3.gguf"])("the samples for %s", (model) => {
  test("have the length asked for, and an answer that lies earlier in the prompt", async () => {
    const corpus = await corpusOf(PASSAGE, model);
    const property = fc.asyncProperty(fc.nat(), fc.integer({ min: 256, max: 1400 }), async (seed, length) => {
      for (const { prompt, answer, source } of await new SampleMaker(corpus, new Random(seed)).make(6, length)) {
        expect(prompt.length + answer.length).toBe(length);
        expect(prompt.slice(0, corpus.start.length)).toEqual(corpus.start);
        expect(answer.length).toBeGreaterThan(1);
        expect(prompt.slice(...source)).toEqual(answer);
        // What leads up to the answer also leads up to its source.
        expect(prompt.slice(-2)).toEqual(prompt.slice(source[0] - 2, source[0]));
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 4 });
  });
});

test("samples ask for numbers, names, words, references and passages, at all depths", async () => {
  const corpus = await corpusOf(PASSAGE);
  const samples = await new SampleMaker(corpus, new Random(0)).make(8, 1024);
  const answers = samples.map(({ answer }) => corpus.tokenizer.decode(answer, true).trim());
  for (const form of [/^\d{4,8}$/, /^[A-Z][a-z]+ [A-Z][a-z]+$/, /^[a-z]+ [a-z]+$/, /^[A-Z]{2}-\d+$/]) {
    expect(answers).toContainEqual(expect.stringMatching(form));
  }
  expect(answers.filter((answer) => PASSAGE.includes(answer))).toHaveLength(2);
  expect(new Set(samples.map(({ source }) => Math.floor(source[0] / 256))).size).toBeGreaterThanOrEqual(3);
  expect(Math.max(...samples.map(({ source }) => source[1]))).toBeLessThan(900);
});

test("the seed decides the samples", async () => {
  const corpus = await corpusOf(PASSAGE);
  const make = (seed: number) => new SampleMaker(corpus, new Random(seed)).make(2, 256);
  expect(await make(7)).toEqual(await make(7));
  expect(await make(7)).not.toEqual(await make(8));
});

test("the default lengths fit the model, and others must", () => {
  expect(sampleLengths(undefined, 8192)).toEqual([1024, 2048]);
  expect(sampleLengths(undefined, 1024, 512)).toEqual([256, 512]);
  expect(() => sampleLengths([2048], 1024)).toThrow("--lengths must be from 256 to 1024");
  expect(() => sampleLengths([100], 1024)).toThrow("not 100");
});

test("windows start with the BOS and spread over the text", async () => {
  const corpus = await corpusOf(PASSAGE);
  const middle = Math.floor((corpus.tokens.length - 64) / 2);
  expect(corpus.start).toHaveLength(1);
  expect(corpus.windows(2, 64, 0)).toEqual(
    [0, middle].map((at) => [corpus.start[0], ...corpus.tokens.slice(at, at + 63)]),
  );
});

test("too little text is refused with the amount needed", async () => {
  const corpus = await corpusOf("Too few words.");
  expect(() => corpus.windows(1, 1024)).toThrow(/too short: it gives \d+ tokens, and samples of 1024 need 2048/);
});

test("text files read alike however they were saved", async () => {
  const saved = "\uFEFF\r\nÉtude one.\r\nTwo.\r\n\r\n";
  const files = [Buffer.from(saved), Buffer.from(saved, "utf16le"), Buffer.from(saved, "utf16le").swap16()];
  const text = await readTexts(files.map((bytes) => scratchFile("text.txt", bytes)));
  expect(text).toBe(Array(3).fill("Étude one.\nTwo.").join("\n\n"));
});

test.each([
  [" \n", "holds no text"],
  ["GGUF\0\0", "is not a text file"],
])("a file of %j is refused", async (contents, reason) => {
  expect(await refusal(readTexts([scratchFile("text.txt", contents)]))).toContain(reason);
});
