import { expect, test } from "vitest";
import { survive } from "../support/chaos.ts";
import { Random, times } from "../support/random.ts";
import { fixturePath } from "../support/real-server.ts";

test("16 streams keep their text through 20 rounds of killing or stopping a rank of two replicas", async () => {
  const random = new Random(7);
  const rounds = await survive({
    model: fixturePath("tiny-llama"),
    flags: ["-tp=2", "-dp=2", "--threads=1"],
    rounds: 20,
    replyTokens: 200,
    promptOf: (stream) => times(40 + 10 * stream, () => random.integer(3, 300)),
    retention: "h2o:budget=48",
    pick: (count) => random.integer(0, count - 1),
  });
  expect(rounds).toHaveLength(20);
});
