// The KV bytes that real workers allocate and fill.
import { copyFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { openDescription } from "../../common/checkpoint/open.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import { listSlices } from "../../common/model/slices.ts";
import { modelSlices } from "../../common/model/weights.ts";
import { scratchFile, uint64 } from "../support/checkpoint-files.ts";
import { HEADSHARD, runCommand } from "../support/command-line.ts";
import { TABLE_4, type Variant } from "../support/paper-shapes.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";

const POOL_TOKENS = 64;
const PROMPT_TOKENS = 32;

async function checkpointOfZeros(settings: object): Promise<string> {
  const folder = dirname(scratchFile("config.json", JSON.stringify(settings)));
  const { config } = await openDescription(folder);
  const table: Record<string, object> = {};
  let end = 0;
  for (const { name, shape } of listSlices(modelSlices(config, planShards(config, 1)[0]))) {
    if (table[name]) continue;
    const start = end;
    end += shape.reduce((bytes, size) => bytes * size, 2);
    table[name] = { dtype: "BF16", shape, data_offsets: [start, end] };
  }
  const header = Buffer.from(JSON.stringify(table));
  scratchFile("model.safetensors", Buffer.concat([uint64(header.length), header, Buffer.alloc(end)]), folder);
  copyFileSync(fixturePath("tiny-llama/tokenizer.json"), join(folder, "tokenizer.json"));
  return folder;
}

const CELLS = Object.entries(TABLE_4.bytes).flatMap(([variant, row]) =>
  row.map((bytes, column) => ({ variant: variant as Variant, ranks: 2 ** column, split: 1, bytes })),
);

test.each([...CELLS, { variant: "MLA" as const, ranks: 2, split: 2, bytes: 576 }])(
  "$variant on $ranks ranks, tokens split by $split, takes $bytes bytes a token on each",
  async ({ variant, ranks, split, bytes }) => {
    const server = await serveModel(await checkpointOfZeros(TABLE_4.configs[variant]), {
      tensorParallelSize: ranks,
      decodeContextParallelSize: split,
      exact: false,
      maxNumSeqs: 1,
      maxModelLen: POOL_TOKENS,
    });
    await server.complete({ prompt: Array(PROMPT_TOKENS).fill(9), max_tokens: 1 });
    await server.expectIdle();
    const { replicas } = await (await fetch(`${server.httpAddress}/v1/cluster`)).json();
    const rank = { pool_bytes: POOL_TOKENS * bytes, kv_bytes: { device: PROMPT_TOKENS * bytes } };
    expect(replicas[0].ranks).toMatchObject(Array(ranks).fill(rank));
  },
);

test("a windowed model gets the weights, pool and context that plan promised", async () => {
  const model = fixturePath("families/gemma3");
  const flags = ["-tp=2", "-dcp=2", "--memory=130k", "--max-num-batched-tokens=16", "--json"];
  const { ranks, memory } = JSON.parse((await runCommand([...HEADSHARD, "plan", model, ...flags])).stdout);
  expect(memory.max_context).toBeGreaterThan(memory.kv_pool_tokens);
  const server = await serveModel(model, {
    tensorParallelSize: 2,
    decodeContextParallelSize: 2,
    exact: false,
    maxNumBatchedTokens: 16,
    kvCacheMemoryBytes: memory.kv_pool_bytes,
  });
  expect(server.engine.maxModelLen).toBe(memory.max_context);
  expect(server.status().ranks[0]).toMatchObject({
    weightBytes: ranks[0].weight_bytes,
    poolBytes: memory.kv_pool_bytes,
  });
  const { tokens } = await server.complete({ prompt: Array(memory.max_context - 4).fill(9), max_tokens: 4 });
  expect(tokens).toHaveLength(4);
});
