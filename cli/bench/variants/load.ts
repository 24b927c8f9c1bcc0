import { setTimeout as sleep } from "node:timers/promises";
import { UserError } from "../../../common/errors.ts";
import { keepInFlight } from "../arrivals.ts";
import { type Replica, readReplica } from "../cluster.ts";
import { gapsOf, median } from "../rates.ts";
import type { Server, Timing } from "../server.ts";
import { randomPrompt } from "../workloads.ts";
import type { VariantsFlags } from "./command.ts";
import { VOCABULARY_SIZE } from "./models.ts";

/** Latencies are medians, over requests or over the gaps between tokens. */
export interface Figures {
  peak_tokens: number;
  /** The share of the pool's pages that requests held at the peak. */
  peak_pool_usage: number;
  peak_running: number;
  preemptions: number;
  output_tokens_per_second: number;
  first_token_ms: number;
  inter_token_ms: number;
  end_to_end_ms: number;
}

export const BLOCK_SIZE = 16;
/** Whole blocks, with or without a token split. */
export const PROBE_TOKENS = 2 * BLOCK_SIZE;
const POLL_MS = 40;
const PROBE_POLLS = 100;

const complete = (server: Server, promptTokens: number, maxTokens: number) =>
  server.complete({ prompt: randomPrompt(promptTokens, VOCABULARY_SIZE), maxTokens, stream: 0, reusePrompt: false });

/** Observed on a fresh server, from the pages that one prompt of known length leaves in the prefix cache. */
export async function pagesPerToken(server: Server): Promise<number> {
  await complete(server, PROBE_TOKENS, 1);
  for (let poll = 0; poll < PROBE_POLLS; poll++) {
    const { held, cached } = (await readReplica(server.address)).ranks[0].pages;
    if (held === 0 && cached > 0) return cached / PROBE_TOKENS;
    await sleep(POLL_MS);
  }
  throw new UserError("the server left no pages in its prefix cache, so the tokens that it holds cannot be counted");
}

async function sendRequests(server: Server, flags: VariantsFlags): Promise<Timing[]> {
  const timings: Timing[] = [];
  await keepInFlight(Array(flags.requests).keys(), flags.concurrency, async () => {
    timings.push(await complete(server, flags.promptTokens, flags.outputTokens));
  });
  return timings;
}

/** Samples the replica until `work` ends, and once more after that. */
async function watch(server: Server, work: Promise<unknown>): Promise<Replica[]> {
  const samples: Replica[] = [];
  let ended = false;
  const end = () => {
    ended = true;
  };
  work.then(end, end);
  while (!ended) {
    await sleep(POLL_MS);
    samples.push(await readReplica(server.address));
  }
  return [...samples, await readReplica(server.address)];
}

const most = (values: number[]) => values.reduce((best, value) => Math.max(best, value));

export function speedOf(timings: Timing[]) {
  const endOf = ({ arrivals }: Timing) => arrivals[arrivals.length - 1];
  const elapsed = most(timings.map(endOf)) + most(timings.map(({ sentAt }) => -sentAt));
  return {
    output_tokens_per_second: (1000 * timings.reduce((total, { tokens }) => total + tokens, 0)) / elapsed,
    first_token_ms: median(timings.map(({ sentAt, arrivals }) => arrivals[0] - sentAt)),
    inter_token_ms: median(timings.flatMap(({ arrivals }) => gapsOf(arrivals))),
    end_to_end_ms: median(timings.map((timing) => endOf(timing) - timing.sentAt)),
  };
}

export async function measureLoad(server: Server, tokenPages: number, flags: VariantsFlags): Promise<Figures> {
  const before = await readReplica(server.address);
  const requests = sendRequests(server, flags);
  const [timings, samples] = await Promise.all([requests, watch(server, requests)]);
  const { free, held, cached } = before.ranks[0].pages;
  const peakPages = most(samples.map(({ ranks }) => ranks[0].pages.held));
  return {
    peak_tokens: peakPages / tokenPages,
    peak_pool_usage: peakPages / (free + held + cached),
    peak_running: most(samples.map(({ running }) => running)),
    preemptions: samples[samples.length - 1].preemptions - before.preemptions,
    ...speedOf(timings),
  };
}
