import { describe, expect, onTestFinished, test } from "vitest";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { type LocalLimits, localEngine } from "../support/local-engine.ts";
import { fixturePath } from "../support/real-server.ts";
import { readReference } from "../support/reference.ts";
import { joinUpdates, tokenRequest } from "../support/token-requests.ts";

const MODELS = [
  ...["qwen3", "mistral", "gemma3", "deepseek-v2-lite", "deepseek-v3"].map((name) => `families/${name}`),
  ...["gta", "gla", "mla", "mea"].map((name) => `variants/${name}`),
];

const ALONE = { maxNumSeqs: 1, maxNumBatchedTokens: 512, blockSize: 16, poolBlocks: 64, enablePrefixCaching: false };
const CROWDED = {
  maxNumSeqs: 4,
  maxNumBatchedTokens: 23,
  blockSize: 5,
  poolBlocks: 60,
  enablePrefixCaching: true,
  threads: 2,
  speculativeConfig: { numSpeculativeTokens: 4, promptLookupMin: 1, promptLookupMax: 2 },
};

describe.each([false, true])("in float32 (int8 KV: %s)", (int8Kv) => {
  test.each(MODELS)("%s gives the same bits alone, and in a crowd whose rank is lost", async (model) => {
    const checkpoint = await openCheckpoint(fixturePath(model));
    const { tokens } = readReference(`${model}/reference.json`);
    const requests = [140, 9, 101, 60].map((length, seed) =>
      tokenRequest(tokens.slice(0, length), 40, { seed: BigInt(seed), topLogprobs: 2, scorePrompt: seed === 0 }),
    );
    const answers = async (limits: LocalLimits, crashAfter?: number) => {
      const engine = await localEngine(checkpoint, { ...limits, int8Kv });
      onTestFinished(engine.close);
      const added = requests.map(engine.add);
      if (crashAfter) {
        for (let half = 0; half < crashAfter; half++) await engine.halfStep();
        await engine.crash();
      }
      await engine.drain();
      return added.map(({ updates }) => joinUpdates(updates));
    };
    expect(await answers(CROWDED, 61)).toEqual(await answers(ALONE));
  });
});
