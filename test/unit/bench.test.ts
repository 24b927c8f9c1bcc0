import { expect, test } from "vitest";
import { betweenDense } from "../../cli/bench/between-dense.ts";
import { timeCompletion } from "../../cli/bench/client.ts";
import { paysFrom } from "../../cli/bench/prefill/report.ts";
import { decodeRate, median, prefillRate } from "../../cli/bench/rates.ts";
import { compare } from "../../cli/bench/report.ts";
import { speedOf } from "../../cli/bench/variants/load.ts";
import { mockHttp } from "../support/mock-http.ts";

const steady = (first: number, gap: number, tokens: number) => ({
  sentAt: 0,
  arrivals: Array.from({ length: tokens }, (_, index) => first + index * gap),
  tokens,
  cachedTokens: 0,
});

test("decoding is timed from the first token", () => {
  expect(decodeRate([steady(5000, 10, 11)])).toBeCloseTo(100);
});

test("a load's throughput spans all its requests, and its latencies are medians", () => {
  const timings = [steady(100, 10, 5), { ...steady(400, 20, 6), sentAt: 100 }, steady(50, 30, 4)];
  expect(speedOf(timings)).toEqual({
    output_tokens_per_second: 30,
    first_token_ms: 100,
    inter_token_ms: 20,
    end_to_end_ms: 140,
  });
});

test("streams count only while all of them decode", () => {
  expect(decodeRate([steady(0, 10, 11), steady(33, 10, 11), steady(47, 20, 11)])).toBeCloseTo(250);
  expect(() => decodeRate([steady(0, 10, 3), steady(50, 10, 3)])).toThrow("--output-tokens");
});

test("tokens that arrive together all count", () => {
  expect(decodeRate([{ ...steady(0, 20, 6), tokens: 11 }])).toBeCloseTo(100);
});

test("a prefill that gained from the prefix cache is refused", () => {
  expect(prefillRate(steady(500, 0, 1), 512)).toBe(1024);
  expect(() => prefillRate({ ...steady(500, 0, 1), cachedTokens: 16 }, 512)).toThrow("prefix cache");
});

test("a peer's best settings are the ones compared", () => {
  expect([median([9, 1, 2]), median([4, 1, 2, 9])]).toEqual([2, 3]);
  const entries = [
    { program: "ours", settings: "", runs: [8] },
    { program: "peer", settings: "a", runs: [2] },
    { program: "peer", settings: "b", runs: [4] },
  ];
  expect(compare(entries, "tokens/s").map(({ speedup }) => speedup)).toEqual([undefined, undefined, 2]);
  expect(compare(entries, "s").map(({ speedup }) => speedup)).toEqual([undefined, 0.25, undefined]);
});

async function timeEvents(events: object[], maxTokens: number) {
  const { address } = await mockHttp((_request, response) => {
    const body = `${events.map((event) => `data: ${JSON.stringify(event)}\n\n`).join("")}data: [DONE]\n\n`;
    response.write(body.slice(0, 10));
    setTimeout(() => response.end(body.slice(10)), 10);
  });
  return timeCompletion(address, { prompt: [1], maxTokens, stream: 0, reusePrompt: true }, {});
}

test("the client counts tokens, and refuses a short or failed reply", async () => {
  const token = { choices: [{ text: "é" }] };
  const end = { choices: [{ text: "", finish_reason: "length" }], usage: { completion_tokens: 2 } };
  expect((await timeEvents([token, token, end], 2)).arrivals).toHaveLength(2);
  await expect(timeEvents([token, token, end], 3)).rejects.toThrow("2 tokens of 3");
  await expect(timeEvents([token, { error: { message: "a rank died" } }], 2)).rejects.toThrow("a rank died");
});

test("each run is set against the dense runs around it, which come every four turns", async () => {
  let clock = 0;
  const timed = await betweenDense(
    ["a", "b"],
    3,
    async (name) => ({ name, at: clock++ }),
    async () => clock++,
  );
  expect(timed.denseSeconds).toEqual([0, 5, 8]);
  expect(timed.runs[0]).toEqual([
    { name: "a", at: 1, denseSeconds: 2.5 },
    { name: "a", at: 4, denseSeconds: 2.5 },
    { name: "a", at: 6, denseSeconds: 6.5 },
  ]);
});

test("a policy pays from the length after its last loss, and never while it skips nothing", () => {
  const from = (density: number, ...speedups: number[]) =>
    paysFrom(speedups.map((speedup, place) => ({ length: 512 << place, density, speedup })));
  expect([from(0.5, 1.1, 1.04, 1.05, 2), from(0.5, 1.2), from(0.5, 1.2, 1), from(1, 1.2)]).toEqual([
    2048,
    512,
    null,
    null,
  ]);
});
