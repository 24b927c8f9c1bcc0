// The same trial as in test/cluster, on the demo model. It prints how long streams stalled, and asserts nothing of that.
import { expect, test } from "vitest";
import { median } from "../../cli/bench/rates.ts";
import { survive } from "../support/chaos.ts";
import { Random } from "../support/random.ts";

const TOPICS = ["owls", "tides", "bread", "glass", "maps", "bees", "iron", "rain"];
const promptOf = (stream: number) =>
  `Lesson ${stream + 1}. Today we look at ${TOPICS[stream % TOPICS.length]}: where they come from, how people first came to study them, and what is still not known. To begin with,`;

test.each([["-tp=2"], ["-dp=2"]])(
  "with %s, 16 streams keep their text through 20 rounds",
  { timeout: 1_800_000 },
  async (layout) => {
    const random = new Random(7);
    const rounds = await survive({
      model: "demo",
      flags: [layout],
      rounds: 20,
      replyTokens: 64,
      promptOf,
      retention: "h2o:budget=32",
      pick: (count) => random.integer(0, count - 1),
    });
    expect(rounds).toHaveLength(20);
    for (const signal of ["SIGKILL", "SIGSTOP"]) {
      const stalls = rounds.filter((round) => round.signal === signal).map(({ seconds }) => seconds);
      const figures = `median ${median(stalls).toFixed(1)} s, most ${Math.max(...stalls).toFixed(1)} s`;
      console.log(`${layout}, ${stalls.length} rounds of ${signal}: the longest stall of any stream had ${figures}`);
    }
  },
);
