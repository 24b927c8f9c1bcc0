import type { ServerResponse } from "node:http";
import { json } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { keepInFlight, poissonTimes } from "../../cli/bench/arrivals.ts";
import { gapsOf, percentilesOf } from "../../cli/bench/rates.ts";
import { figuresOf } from "../../cli/bench/serve/figures.ts";
import { grpcTarget } from "../../cli/bench/serve/grpc-target.ts";
import { httpTarget } from "../../cli/bench/serve/http-target.ts";
import { offerLoad, planRequests } from "../../cli/bench/serve/load.ts";
import { fitScenario } from "../../cli/bench/serve/scenarios.ts";
import { loadsOf } from "../../cli/bench/serve/sweep.ts";
import { attempt, type Outcome, type Target, type TokenRequest } from "../../cli/bench/serve/target.ts";
import { gapsDuring } from "../../cli/bench/serve/token-gap.ts";
import { randomFor } from "../../cli/eval/random.ts";
import { OverloadedError } from "../../coordinator/engine/engine.ts";
import { mockHttp } from "../support/mock-http.ts";
import { times } from "../support/random.ts";
import { serveScript } from "../support/scripted-apis.ts";

const LENGTHS = { randomInputLen: 40, randomOutputLen: 2, randomRangeRatio: 0, randomPrefixLen: 0 };

test("percentiles are those of numpy.percentile", () => {
  const at = percentilesOf([12, 7, 3, 41, 19, 7, 28, 100, 55]);
  const expected = [3, 6.2, 19, 64, 96.4, 99.64, 100];
  expect([0, 10, 50, 90, 99, 99.9, 100].map(at)).toEqual(expected.map((value) => expect.closeTo(value, 9)));
});

test("the gaps between Poisson arrivals are exponential", () => {
  const arrivals = poissonTimes(50, randomFor(0, "arrivals"));
  const gaps = gapsOf(times(10_001, () => arrivals.next().value)).sort((a, b) => a - b);
  const distance = Math.max(...gaps.map((gap, index) => Math.abs(1 - Math.exp(-gap / 20) - index / gaps.length)));
  // Kolmogorov and Smirnov's bound at the 1% level.
  expect(distance).toBeLessThan(1.63 / Math.sqrt(gaps.length));
});

test("a closed loop keeps its concurrency, and sends each item once", async () => {
  const [inFlight, seen]: [Set<number>, number[][]] = [new Set(), []];
  await keepInFlight(Array(7).keys(), 3, async (item) => {
    seen.push([item, inFlight.add(item).size]);
    await sleep(item % 2);
    inFlight.delete(item);
  });
  expect(seen).toEqual([1, 2, 3, 3, 3, 3, 3].map((size, item) => [item, size]));
});

test("figures count only completed requests, over the time of all", () => {
  const completed = (startedAt: number, arrivals: number[]): Outcome => ({
    ...{ status: "completed", startedAt, firstTokenAt: arrivals[0], endedAt: arrivals[arrivals.length - 1] },
    ...{ gaps: gapsOf(arrivals), promptTokens: 10, outputTokens: arrivals.length, cachedTokens: 0 },
  });
  const outcomes: Outcome[] = [
    completed(0, [100, 110, 120, 130, 140]),
    completed(100, [400, 405, 410, 460]),
    completed(200, [250]),
    { status: "refused", startedAt: 300, endedAt: 301 },
    { status: "failed", startedAt: 400, endedAt: 500, error: "lost" },
  ];
  const near = (value: number) => expect.closeTo(value, 9);
  expect(figuresOf(outcomes, [50, 99], { ttft: 100 })).toMatchObject({
    ...{ completed: 3, refused: 1, failed: 1, errors: [{ message: "lost", count: 1 }], duration_seconds: 0.5 },
    ...{
      request_throughput: 6,
      output_throughput: 20,
      total_token_throughput: 80,
      good_requests: 2,
      request_goodput: 4,
    },
    latency_ms: {
      ttft: { mean: 150, p50: 100, p99: near(296), max: 300 },
      tpot: { mean: 15, max: 20 },
      itl: { mean: near(100 / 7), p50: 10, p99: near(47.6), max: 50 },
      e2el: { p50: 140, p99: near(355.6), max: 360 },
    },
  });
  // The second request's 99th-percentile gap is 49.1.
  const objectives = [{}, { tpot: 20 }, { tpot: 19 }, { itl: 49.2 }, { itl: 49 }, { tpot: 20, e2el: 139 }];
  expect(objectives.map((each) => figuresOf(outcomes, [50], each).good_requests)).toEqual([null, 3, 2, 3, 2, 1]);
});

test("a gap counts whole if any of it lies in the prefill", () => {
  expect(gapsDuring([0, 10, 30, 70, 150, 310], 20, 80)).toEqual([20, 40, 80]);
  expect(gapsDuring([0, 10, 500, 510], 20, 80)).toEqual([490]);
});

test("scenarios have the paper's lengths, halved until they fit", () => {
  const lengths = (scale: number, prompt_tokens: number[], output_tokens: number[]) => ({
    scale,
    prompt_tokens,
    output_tokens,
  });
  expect(fitScenario("gla-uneven-eighth", LENGTHS)).toMatchObject(lengths(1, [16_384, 131_072], [512, 4096]));
  expect(fitScenario("gla-uneven", LENGTHS, 8192)).toMatchObject(lengths(32, [1, 4096], [1, 128]));
  expect(fitScenario("gla-standard", { ...LENGTHS, scale: 16 })).toMatchObject(lengths(16, [512, 512], [256, 256]));
  expect(fitScenario("random", { ...LENGTHS, randomRangeRatio: 0.5 })).toMatchObject(lengths(1, [20, 60], [1, 3]));
  expect(() => fitScenario("gla-standard", { ...LENGTHS, scale: 1 }, 8192)).toThrow("12288 tokens");
  expect(() => fitScenario("random", LENGTHS, 41)).toThrow("--random-input-len");
  expect(() => loadsOf(fitScenario("gla-decode-heavy", LENGTHS), { numPrompts: 2000 })).toThrow("--num-prompts");
});

test("a seed fixes lengths and arrivals, and a rate only stretches them", () => {
  const plan = (request_rate: number, seed: number) =>
    planRequests(fitScenario("gla-uneven", LENGTHS), { num_prompts: 9, max_concurrency: null, request_rate }, seed);
  expect(plan(1, 7)).toEqual(plan(2, 7).map((each) => ({ ...each, dueAfter: 2 * (each.dueAfter ?? 0) })));
  expect(plan(1, 7)).not.toEqual(plan(1, 8));
});

test("latency counts from the planned arrival, and prompts share only the prefix that was asked for", async () => {
  const prompts: number[][] = [];
  const stream = async ({ prompt }: TokenRequest) => {
    prompts.push(prompt);
    await sleep(10);
    return { sentAt: 0, arrivals: [performance.now()], tokens: 2, promptTokens: prompt.length, cachedTokens: 0 };
  };
  const session = { target: { stream } as unknown as Target, model: "m", seed: 0, timeoutSeconds: 60 };
  const scenario = fitScenario("random", { ...LENGTHS, randomPrefixLen: 16 });
  const load = { num_prompts: 4, max_concurrency: 1, request_rate: 10_000 };
  const offer = () => offerLoad({ ...session, signal: new AbortController().signal }, scenario, load);
  const outcomes = await offer();
  const planned = planRequests(scenario, load, 0).map(({ dueAfter = 0 }) => expect.closeTo(dueAfter, 6));
  expect(outcomes.map(({ startedAt }) => startedAt - outcomes[0].startedAt)).toEqual(planned);
  await offer();
  const distinct = (from: number) => new Set(prompts.map((prompt) => prompt.slice(from, from + 16).join())).size;
  expect([distinct(0), distinct(16)]).toEqual([2, 8]);
});

const TOKEN = { choices: [{ text: "a" }] };
const usage = (prompt_tokens: number, completion_tokens: number) => ({
  choices: [],
  usage: { prompt_tokens, completion_tokens },
});
const events =
  (...sent: object[]) =>
  (response: ServerResponse) =>
    response.end(sent.map((event) => `data: ${JSON.stringify(event)}\n\n`).join(""));
const failed = (error: string) => ({ status: "failed", error: expect.stringContaining(error) });

test.each<[string, (response: ServerResponse) => unknown, object]>([
  ["whole", events(TOKEN, TOKEN, usage(3, 2)), { status: "completed", outputTokens: 2 }],
  ["429", (response) => response.writeHead(429).end(), { status: "refused" }],
  ["429 in the stream", events({ error: { message: "full", code: 429 } }), { status: "refused" }],
  ["503", (response) => response.writeHead(503).end('{"error":{"message":"down"}}'), failed("status 503: down")],
  ["short", events(TOKEN, usage(3, 1)), failed("1 tokens of 2")],
  ["of another prompt", events(TOKEN, TOKEN, usage(4, 2)), failed("4 prompt tokens of 3")],
  ["without usage", events(TOKEN, TOKEN), failed("without its usage")],
  ["cut off", (response) => response.write("data: ", () => response.destroy()), failed("aborted")],
  ["endless", (response) => response.write(": wait\n\n"), failed("had not ended")],
])("an HTTP reply that is %s", async (name, reply, outcome) => {
  let fields: unknown;
  const { address } = await mockHttp(async (request, response) => {
    fields = await json(request);
    reply(response);
  });
  const target = httpTarget(address);
  onTestFinished(target.close);
  const timeoutSeconds = name === "endless" ? 0.05 : 60;
  expect(await attempt(target, { model: "m", prompt: [1, 2, 3], maxTokens: 2 }, { timeoutSeconds })).toMatchObject(
    outcome,
  );
  if (name !== "whole") return;
  expect(fields).toEqual({
    ...{ model: "m", prompt: [1, 2, 3], max_tokens: 2, temperature: 0, ignore_eos: true },
    ...{ stream: true, stream_options: { include_usage: true } },
  });
});

test("Headshard's overload is a refusal on both protocols", async () => {
  const server = await serveScript({ tokens: [] }, "key");
  vi.spyOn(server.engine, "generate").mockImplementation(() => {
    throw new OverloadedError("full");
  });
  for (const target of [
    httpTarget(server.httpAddress, { apiKey: "key" }),
    grpcTarget(server.grpcAddress, { apiKey: "key" }),
  ]) {
    onTestFinished(target.close);
    const request = { model: (await target.describe()).name, prompt: [1], maxTokens: 1 };
    expect(await attempt(target, request, { timeoutSeconds: 60 })).toMatchObject({ status: "refused" });
  }
});
