// Kills and stops the ranks of a real server while streams run, and sets their text against an undisturbed run's.
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { HEADSHARD, serveCommand } from "./command-line.ts";

const STREAMS = 16;
const PATIENCE = { timeout: 120_000, interval: 20 };

export interface Chaos {
  model: string;
  flags: string[];
  rounds: number;
  replyTokens: number;
  promptOf(stream: number): string | number[];
  retention: string;
  /** From 0 to below `count`. */
  pick(count: number): number;
}

/** A quarter each: greedy or seeded, dense or evicting. */
function requestOf(stream: number, { promptOf, replyTokens, retention }: Chaos): object {
  const sampling = stream % 2 ? { temperature: 0.8, seed: stream, repetition_penalty: 1.1 } : { temperature: 0 };
  const policies = stream % 4 < 2 ? {} : { retention };
  return {
    prompt: promptOf(stream),
    max_tokens: replyTokens,
    ignore_eos: true,
    return_token_ids: true,
    stream: true,
    ...sampling,
    policies,
  };
}

async function readStream(http: string, request: object, onPiece: () => void = () => {}) {
  const response = await fetch(`${http}/v1/completions`, { method: "POST", body: JSON.stringify(request) });
  expect(response.status).toBe(200);
  let events = "";
  for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
    events += text;
    onPiece();
  }
  const chunks = events
    .split("\n\n")
    .slice(0, -2)
    .map((event) => JSON.parse(event.slice("data: ".length)));
  expect(chunks.filter((chunk) => chunk.error)).toEqual([]);
  const choices = chunks.map(({ choices }) => choices[0]);
  return { text: choices.map(({ text }) => text).join(""), tokens: choices.flatMap(({ token_ids }) => token_ids) };
}

/** Each stream starts again when it ends. Returns, for each round, the longest that any stream went without a token. */
export async function survive(chaos: Chaos): Promise<{ signal: string; seconds: number }[]> {
  const { http } = await serveCommand([
    ...HEADSHARD,
    "serve",
    chaos.model,
    "--dtype=float32",
    "--log-level=error",
    ...chaos.flags,
  ]);
  const replicas = async () => (await (await fetch(`${http}/v1/cluster`)).json()).replicas;
  const requests = Array.from({ length: STREAMS }, (_, stream) => requestOf(stream, chaos));
  const undisturbed = await Promise.all(requests.map((request) => readStream(http, request)));
  for (const { tokens } of undisturbed) expect(tokens).toHaveLength(chaos.replyTokens);

  const rounds: { signal: string; seconds: number }[] = [];
  const lastPieces = requests.map(() => 0);
  let isOver = false;
  const streams = requests.map(async (request, stream) => {
    const onPiece = () => {
      const [round, now] = [rounds.at(-1), performance.now()];
      if (round) round.seconds = Math.max(round.seconds, (now - lastPieces[stream]) / 1000);
      lastPieces[stream] = now;
    };
    while (!isOver) expect(await readStream(http, request, onPiece), `stream ${stream}`).toEqual(undisturbed[stream]);
  });

  const untilAllFlow = async (failures: number) => {
    const isWhole = (all) =>
      all.every(({ state }) => state === "ready") && all.reduce((sum, one) => sum + one.failures, 0) === failures;
    await expect.poll(async () => isWhole(await replicas()), PATIENCE).toBe(true);
    const since = performance.now();
    await expect.poll(() => Math.min(...lastPieces), PATIENCE).toBeGreaterThan(since);
  };
  const disturb = async () => {
    for (await untilAllFlow(0); rounds.length < chaos.rounds; await untilAllFlow(rounds.length)) {
      await sleep(chaos.pick(100));
      const pids = (await replicas()).flatMap(({ ranks }) => ranks.map(({ pid }) => pid));
      const signal = rounds.length % 4 === 3 ? "SIGSTOP" : "SIGKILL";
      rounds.push({ signal, seconds: 0 });
      process.kill(pids[chaos.pick(pids.length)], signal);
    }
    isOver = true;
  };
  await Promise.all([disturb(), ...streams]);
  const heldPages = async () => (await replicas()).flatMap(({ ranks }) => ranks.filter(({ pages }) => pages.held > 0));
  await expect.poll(heldPages, PATIENCE).toEqual([]);
  return rounds;
}
