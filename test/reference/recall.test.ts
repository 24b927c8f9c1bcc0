import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { fixturePath, type RealServer, serveModel } from "../support/real-server.ts";

const read = (name: string) => JSON.parse(readFileSync(fixturePath(`recall/${name}`), "utf8"));
const cases: { prompt: string; answer: string }[] = read("cases.json");
const CASES_PER_REQUEST = 50;

async function correctAnswers(server: RealServer): Promise<number> {
  let correct = 0;
  for (let start = 0; start < cases.length; start += CASES_PER_REQUEST) {
    const batch = cases.slice(start, start + CASES_PER_REQUEST);
    const body = { prompt: batch.map(({ prompt }) => prompt), max_tokens: 1, temperature: 0 };
    const { choices } = await (await server.post("/v1/completions", body)).json();
    for (const { index, text } of choices) correct += Number(text === batch[index].answer);
  }
  return correct;
}

describe.each(["gqa", "gta", "gla", "mla"])("the %s twin on two ranks", (twin) => {
  test.each([
    { exact: true, slack: 0 },
    { exact: false, slack: cases.length / 100 },
  ])("recalls within $slack cases of PyTorch's score (exact: $exact)", async ({ exact, slack }) => {
    const server = await serveModel(fixturePath(`recall/${twin}`), { tensorParallelSize: 2, exact });
    const correct = await correctAnswers(server);
    expect(Math.abs(correct - read(`${twin}/score.json`).correct)).toBeLessThanOrEqual(slack);
    expect(correct).toBeGreaterThan(0.9 * cases.length);
  });
});
