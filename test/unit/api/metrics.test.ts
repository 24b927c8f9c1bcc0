import { readFileSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { LethalRequestError } from "../../../coordinator/engine/engine.ts";
import { Generation } from "../../../coordinator/generation/generation.ts";
import { scrape } from "../../support/scrape.ts";
import { inference, serveScript } from "../../support/scripted-apis.ts";
import { EOS, HELLO, WORLD } from "../../support/toy-text-model.ts";

const greeting = { tokens: [HELLO, WORLD, EOS], cachedTokens: 1 };
const prompts = [{ kind: "tokens" as const, tokens: [97, 98, 99] }];
const read = (path: string) => readFileSync(new URL(`../../../${path}`, import.meta.url), "utf8");

test("HTTP, gRPC and batch lines are counted alike", async () => {
  const { httpAddress, post, grpc, model } = await serveScript(greeting);
  await post("/v1/completions", { prompt: "a" });
  await grpc.call(inference.Generate, { prompt: "a", maxTokens: 2 });
  const line = { prompts, sampling: {}, background: true };
  await (await Generation.start(model, line, new AbortController().signal)).collect();

  const { value } = await scrape(httpAddress);
  const expected = {
    prompt_tokens_total: 2 + 2 + 3,
    generation_tokens_total: 3 + 2 + 3,
    prefix_cache_queries_total: 7,
    prefix_cache_hits_total: 3,
    time_to_first_token_seconds_count: 3,
    inter_token_latency_seconds_count: 2 + 1 + 2,
    request_prompt_tokens_sum: 7,
    request_generation_tokens_sum: 8,
  };
  for (const [name, count] of Object.entries(expected))
    expect(value(`vllm:${name}`, { model_name: "toys/toy" }), name).toBe(count);
  const finished = ["stop", "length", "abort"].map((why) =>
    value("vllm:request_success_total", { finished_reason: why }),
  );
  expect(finished).toEqual([2, 1, 0]);
  const buckets = ["1.0", "2.0", "5.0", "100.0", "+Inf"].map((le) =>
    value("vllm:request_prompt_tokens_bucket", { le }),
  );
  expect(buckets).toEqual([0, 2, 3, 3, 3]);
});

test("a request's time divides into queue, prefill and decode", async () => {
  const { httpAddress, model } = await serveScript({ ...greeting, queueSeconds: 0.5 });
  let now = 0;
  const clock = vi.spyOn(performance, "now").mockImplementation(() => now);
  onTestFinished(() => clock.mockRestore());
  const generation = await Generation.start(model, { prompts, sampling: {} }, new AbortController().signal);
  now = 2000;
  await generation.stream(() => {
    now += 125;
  });
  clock.mockRestore();

  const { value } = await scrape(httpAddress);
  const sums = {
    request_queue_time: 0.5,
    request_prefill_time: 1.5,
    time_to_first_token: 2,
    request_decode_time: 0.25,
    inter_token_latency: 0.25,
    request_time_per_output_token: 0.125,
    e2e_request_latency: 2.25,
  };
  for (const [name, seconds] of Object.entries(sums)) expect(value(`vllm:${name}_seconds_sum`), name).toBe(seconds);
  expect(["0.1", "0.15"].map((le) => value("vllm:inter_token_latency_seconds_bucket", { le }))).toEqual([0, 2]);
});

test("refusals, failures and disconnects are told apart, and probes are none of them", async () => {
  const { httpAddress, post, grpc, engine } = await serveScript({ tokens: [HELLO] });
  await post("/v1/completions", { prompt: "a", top_p: 0 });
  await grpc.call(inference.Generate, {}).catch(() => {});
  await (await post("/v1/completions", { prompt: "a", stream: true })).body?.cancel();
  await vi.waitFor(() => expect(engine.openRequests).toBe(0), { interval: 2 });
  const lethal = post("/v1/completions", { prompt: "a" });
  await vi.waitFor(() => expect(engine.openRequests).toBe(1), { interval: 2 });
  engine.failRequests(new LethalRequestError("It kills workers"));
  expect((await lethal).status).toBe(422);
  engine.fail("Rank 1 died");
  await post("/v1/completions", { prompt: "a" });
  await fetch(`${httpAddress}/health`);

  const { value } = await scrape(httpAddress);
  const byCause = (name: string, causes: string[]) => causes.map((cause) => value(name, { cause }));
  expect(byCause("headshard_requests_refused_total", ["invalid", "unavailable", "lethal"])).toEqual([2, 1, 0]);
  expect(byCause("headshard_requests_failed_total", ["lethal", "unavailable", "internal"])).toEqual([1, 0, 0]);
  expect(value("vllm:request_success_total", { finished_reason: "abort" })).toBe(1);
  expect(value("headshard_replica_up", { replica: "0" })).toBe(0);
});

test("the gauges sum over replicas, and a counter does not fall when one leaves", async () => {
  const { httpAddress, engine, model } = await serveScript(greeting);
  const [first] = engine.status();
  const second = { ...first, name: "pod-b", running: 4, kvUsage: 0.75, poolBlocks: 40 };
  const status = vi.spyOn(engine, "status").mockReturnValue([first, second]);
  engine.unplaced = 10;
  model.waitingElsewhere = () => 100;

  const { value } = await scrape(httpAddress);
  expect(value("vllm:num_requests_running")).toBe(4);
  expect(value("vllm:num_requests_waiting")).toBe(3 + 3 + 10 + 100);
  expect(value("vllm:kv_cache_usage_perc")).toBe((2 + 30) / 48);
  expect(value("vllm:cache_config_info", { block_size: "16", num_gpu_blocks: "48" })).toBe(1);
  expect(value("vllm:num_preemptions_total")).toBe(14);
  expect(value("headshard_kv_bytes", { replica: "pod-b", rank: "0", tier: "device" })).toBe(1024);
  expect(value("headshard_kv_pages", { replica: "0", rank: "0", state: "held" })).toBe(2);
  expect(value("headshard_replica_failures_total", { replica: "0" })).toBe(2);

  status.mockReturnValue([{ ...first, preemptions: 8 }]);
  expect((await scrape(httpAddress)).value("vllm:num_preemptions_total")).toBe(15);
});

test("the dashboard queries only metrics that exist, and the manual lists exactly those that do", async () => {
  const { types } = await scrape((await serveScript(greeting)).httpAddress);
  const namesIn = (text: string) => [...new Set(text.match(/\b(vllm:|headshard_)\w+/g))];
  const series = [...types].flatMap(([name, type]) =>
    type === "histogram" ? ["bucket", "sum", "count"].map((part) => `${name}_${part}`) : name,
  );
  const queried = namesIn(JSON.stringify(JSON.parse(read("helm/dashboards/headshard.json"))));
  expect(queried.length).toBeGreaterThan(20);
  expect(series).toEqual(expect.arrayContaining(queried));
  const tables = read("docs/monitoring.md").match(/^\|.*/gm) ?? [];
  expect(namesIn(tables.join("\n")).sort()).toEqual([...types.keys()].sort());
});
