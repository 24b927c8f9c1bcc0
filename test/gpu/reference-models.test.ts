import { readdirSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { resolveDemo } from "../../common/hub/demo.ts";
import { expectClose } from "../support/closeness.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import { expectGreedy, expectScores, perplexityRatio, readReference, score } from "../support/reference.ts";

const RANK_COUNTS = Number(process.env.HEADSHARD_TEST_GPUS) > 1 ? [1, 2] : [1];

/** Every fixture that has a reference beside it. */
const tinyModels = readdirSync(fixturePath(""), { recursive: true, encoding: "utf8" })
  .filter((file) => /^(tiny-|variants\/|families\/|architectures\/random\/).*reference\.json$/.test(file))
  .map((reference) => {
    const name = reference.replace(/\/reference\.json$/, "").replace(/reference\.json$/, "gguf");
    // Random weights amplify rounding far more than trained ones do.
    return { name, path: fixturePath(name), reference, perplexityTolerance: 0.05 };
  });
const demo = { name: "demo", path: await resolveDemo(), reference: "demo/reference.json", perplexityTolerance: 0.01 };

describe.each([...tinyModels, demo])("$name", ({ path, perplexityTolerance, ...model }) => {
  const reference = readReference(model.reference);

  test.each(RANK_COUNTS)("equals its reference in exact mode on %d GPUs", async (tensorParallelSize) => {
    const server = await serveModel(path, {
      devices: ["cuda"],
      tensorParallelSize,
      maxNumBatchedTokens: 61,
      maxNumSeqs: 4,
    });
    expect(server.status().ranks.map(({ device }) => device)).toEqual(Array(tensorParallelSize).fill("cuda"));
    // Together, so that prefill and decode share steps.
    await Promise.all([expectScores(server, reference), expectGreedy(server, reference)]);
    await server.expectIdle();
  });

  test.each(RANK_COUNTS)("is close in default mode on %d GPUs", async (tensorParallelSize) => {
    const server = await serveModel(path, { devices: ["cuda"], tensorParallelSize, exact: false, maxNumSeqs: 4 });
    const ratio = perplexityRatio(await score(server, reference.tokens), reference.logprobs);
    expectClose([ratio], [1], perplexityTolerance, "perplexity ratio");
  });
});
