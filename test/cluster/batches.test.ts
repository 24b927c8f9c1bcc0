import { once } from "node:events";
import OpenAI from "openai";
import { expect, test } from "vitest";
import { requestLine, resultsOf, submit, untilBatch } from "../support/batches.ts";
import { HEADSHARD, serveCommand } from "../support/command-line.ts";
import { fixturePath } from "../support/real-server.ts";
import { startRedis } from "../support/redis.ts";

const LINES = 500;

const bodyOf = (index: number) => ({
  model: "tiny",
  prompt: `Request number ${index}`,
  max_tokens: 8,
  ignore_eos: true,
  return_token_ids: true,
  ...(index % 2 ? { temperature: 0 } : { temperature: 1, seed: index }),
});

test("a batch of 500 lines has exactly one result for each, through SIGKILL and a restart of Redis", async () => {
  const redis = await startRedis({ appendOnly: true, password: "hunter2" });
  const serve = async () => {
    const flags = ["--served-model-name=tiny", "--dtype=float32", "--threads=1", "--max-num-seqs=8"];
    const env = { ...process.env, HEADSHARD_QUEUE_REDIS_URL: redis.url };
    const server = await serveCommand([...HEADSHARD, "serve", fixturePath("tiny-llama"), ...flags], { env });
    return { ...server, openai: new OpenAI({ baseURL: `${server.http}/v1`, apiKey: "none", maxRetries: 0 }) };
  };
  const indices = Array.from({ length: LINES }, (_, index) => index);
  const lines = indices.map((index) => requestLine(`r${index}`, bodyOf(index)));

  const first = await serve();
  const { id } = await submit(first.openai, `\ufeff${lines.join("\r\n\r\n")}\r\n`);
  // Read from Redis, which answers at once however busy the server is.
  const completed = async () => Number(await redis.client.hget(`headshard:queue:tiny:batch:${id}`, "completed"));
  const untilCompleted = (count: number) =>
    expect.poll(completed, { timeout: 60_000, interval: 5 }).toBeGreaterThan(count);
  await untilCompleted(50);
  first.child.kill("SIGKILL");
  await once(first.child, "exit");
  const beforeKill = await completed();

  const { openai, child, stderr } = await serve();
  await untilCompleted(beforeKill + 50);
  await redis.stop();
  await expect(openai.batches.retrieve(id)).rejects.toMatchObject({ status: 503 });
  expect((await openai.completions.create(bodyOf(1))).usage?.completion_tokens).toBe(8);
  await redis.start();
  const resumed = await untilBatch(openai, id, () => true);
  expect(resumed.status).toBe("in_progress");

  // The live route's answers, while the killed coordinator's locks lapse.
  const answers = [];
  for (let from = 0; from < LINES; from += 25) {
    answers.push(
      ...(await Promise.all(indices.slice(from, from + 25).map((index) => openai.completions.create(bodyOf(index))))),
    );
  }
  const { batch, output, errors } = await resultsOf(openai, id, 120_000);
  expect(batch).toMatchObject({ status: "completed", request_counts: { total: LINES, completed: LINES, failed: 0 } });
  expect(errors).toEqual([]);
  expect(output.map((row) => [row.custom_id, row.line, row.response.body.choices])).toEqual(
    answers.map(({ choices }, index) => [`r${index}`, 2 * index + 1, choices]),
  );
  const promptTokens = answers.reduce((sum, { usage }) => sum + (usage?.prompt_tokens ?? 0), 0);
  expect(batch.usage).toMatchObject({ input_tokens: promptTokens, output_tokens: 8 * LINES });

  child.kill();
  expect(await stderr).not.toMatch(/hunter2|Request number/);
});
