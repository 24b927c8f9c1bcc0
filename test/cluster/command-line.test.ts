import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { packageRoot } from "../../common/installation.ts";
import { HEADSHARD, runCommand, serveCommand } from "../support/command-line.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

const TINY = join(packageRoot, "test", "fixtures", "tiny-llama");
const headshard = (args: string[], input?: string | Buffer) => runCommand([...HEADSHARD, ...args], { input });

test("generate and chat talk to a server", async () => {
  const { grpc, model } = await serveCommand([...HEADSHARD, "serve", "demo", "--api-key=k", "--served-model-name=m"]);
  expect(model).toBe("m");
  const client = ["--address", grpc, "--api-key=k", "--temperature=0", "--max-tokens=12"];
  const prompt = "The capital of France is";
  const file = join(scratchFolder(), "prompt.txt");
  const saved = Buffer.from(`\ufeff${prompt}`, "utf16le");
  writeFileSync(file, saved);

  const reply = JSON.parse((await headshard(["generate", prompt, "--json", ...client])).stdout);
  expect(reply.text).toContain("Paris");
  expect(reply.usage).toMatchObject({ prompt_tokens: 5, completion_tokens: reply.token_ids.length });
  expect((await headshard(["generate", "--file", file, ...client])).stdout).toBe(`${reply.text}\n`);
  expect((await headshard(["generate", ...client], saved)).stdout).toBe(`${reply.text}\n`);

  const chat = await headshard(
    ["chat", ...client],
    "What is the capital of France, and what is it known for?\n\n/clear\nWhat is the capital of Italy, and what is it known for?\n",
  );
  expect(chat.stdout).toMatch(/Paris.*Rome/s);

  expect((await headshard(["generate", prompt, "--address", grpc])).stderr).toContain("--api-key");
  expect(await headshard(["generate", prompt, ...client, "--top-p=7"])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^headshard: .*top_p.*\n$/),
  });
});

test.each(["SIGINT", "SIGTERM"] as const)("%s closes the server and its ranks", async (signal) => {
  const { child, http, grpc } = await serveCommand([...HEADSHARD, "serve", TINY, "-tp", "2"]);
  const { replicas } = await (await fetch(`${http}/v1/cluster`)).json();
  expect(replicas[0].ranks).toHaveLength(2);
  child.kill(signal);
  expect(await once(child, "exit")).toEqual([0, null]);
  for (const { pid } of replicas[0].ranks) expect(() => process.kill(pid, 0)).toThrow("ESRCH");
  expect((await headshard(["generate", "x", "--address", grpc])).stderr).toContain(`no gRPC server answers at ${grpc}`);
});

test("serve reads its flags from a config file", async () => {
  const file = join(scratchFolder(), "serve.yaml");
  writeFileSync(file, `model: ${JSON.stringify(TINY)}\nserved-model-name: tiny\nmax_model_len: 64\n`);
  const { http } = await serveCommand([...HEADSHARD, "serve", "--config", file]);
  const { data } = await (await fetch(`${http}/v1/models`)).json();
  expect(data).toMatchObject([{ id: "tiny", max_model_len: 64 }]);
});

test("the quick start answers on two ranks and keeps serving", async () => {
  const { child, http, stderr } = await serveCommand([process.execPath, join(packageRoot, "setup", "start.js")]);
  const { replicas } = await (await fetch(`${http}/v1/cluster`)).json();
  expect(replicas[0].ranks).toHaveLength(2);
  child.kill();
  expect(await stderr).toContain("Paris");
});

test("plan needs only a config", async () => {
  const folder = scratchFolder();
  const config = {
    architectures: ["LlamaForCausalLM"],
    model_type: "llama",
    hidden_size: 4096,
    intermediate_size: 14_336,
    num_attention_heads: 32,
    num_key_value_heads: 8,
    num_hidden_layers: 32,
    vocab_size: 128_256,
    max_position_embeddings: 8192,
    torch_dtype: "bfloat16",
  };
  writeFileSync(join(folder, "config.json"), JSON.stringify(config));
  const plan = async (ranks: string) => JSON.parse((await headshard(["plan", folder, "-tp", ranks, "--json"])).stdout);
  // Llama 3 8B has 8,030,261,248 parameters.
  expect((await plan("1")).ranks[0]).toMatchObject({
    weight_bytes: 2 * 8_030_261_248,
    kv_bytes_per_token_per_layer: 4096,
  });
  expect((await plan("16")).ranks[3]).toMatchObject({ query_heads: [6, 7], cache_heads: [1] });
});

test("bench measures a row", async () => {
  const { stdout, stderr } = await headshard([
    "bench",
    TINY,
    "--rows=tp-decode",
    "--runs=2",
    "--output-tokens=64",
    "--json",
  ]);
  expect(stderr).toBe("Measuring tp-decode\n");
  const { rows, memory } = JSON.parse(stdout);
  expect(rows[0].results.map(({ runs }: { runs: number[] }) => runs.length)).toEqual([2, 2]);
  expect(rows[0].results[1].speedup).toBeGreaterThan(0);
  expect(memory).toHaveLength(3);
});

test.each([
  [["serve", "./no-such.gguf"], "no such file or folder"],
  [["serve"], "name a model"],
  [["serve", TINY, "--quantization", "awq"], "--quantization"],
  [["plan", TINY, "-tp", "999"], "--tensor-parallel-size must be"],
  [["bench", TINY, "--rows", "fast"], "The rows are"],
  [["srve"], "serve"],
])("%j fails with one line", async (args, cause) => {
  const { code, stdout, stderr } = await headshard(args);
  expect([code, stdout]).toEqual([1, ""]);
  expect(stderr).toMatch(/^headshard: .*\n$/);
  expect(stderr).toContain(cause);
});
