import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Command } from "commander";
import fc from "fast-check";
import { afterEach, describe, expect, test, vi } from "vitest";
import { addClientFlags } from "../../cli/flags/client.ts";
import { addFlagSources } from "../../cli/flags/sources.ts";
import { respell } from "../../cli/flags/spelling.ts";
import { int64, size } from "../../cli/flags/values.ts";
import { addServeFlags } from "../../cli/serve.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

afterEach(() => vi.unstubAllEnvs());

async function parse(args: string[], config?: string | Buffer): Promise<Record<string, unknown>> {
  const program = new Command().exitOverride().configureOutput({ outputError: () => {} });
  const serve = addServeFlags(new Command("serve"), { ranks: 1, logLevel: "info" });
  let flags = {};
  for (const command of [serve, addClientFlags(new Command("chat"))]) {
    command.action(() => {
      flags = command.opts();
    });
    program.addCommand(addFlagSources(command, serve).copyInheritedSettings(program));
  }
  const path = join(scratchFolder(), "config.yaml");
  writeFileSync(path, config ?? "");
  await program.parseAsync(respell(program, config === undefined ? args : [...args, "--config", path]), {
    from: "user",
  });
  return flags;
}

describe("sizes", () => {
  const parseSize = size(Number.MAX_SAFE_INTEGER);

  test.each([
    ["512", 512],
    ["1k", 1000],
    ["1K", 1024],
    ["25.6k", 25_600],
    ["1.5G", 1_610_612_736],
    ["2g", 2e9],
    ["2GB", 2e9],
    ["64MiB", 67_108_864],
  ])("%s is %d", (text, value) => expect(parseSize(text)).toBe(value));

  test.each(["", "0", "-1", "1.5", "1.55", "1e3", "k", "1 k", "1kk", "0x10", "9999999T"])("%j is refused", (text) => {
    expect(() => parseSize(text)).toThrow("Expected a size");
  });

  test("a suffix multiplies", () => {
    fc.assert(
      fc.property(fc.integer({ min: 1, max: 8000 }), fc.integer({ min: 1, max: 4 }), (count, power) => {
        expect(parseSize(`${count}${" kmgt"[power]}`)).toBe(count * 1000 ** power);
        expect(parseSize(`${count}${" KMGT"[power]}`)).toBe(count * 1024 ** power);
      }),
      { seed: 1 },
    );
  });
});

test("a seed keeps all 64 bits", () => {
  expect(int64("9223372036854775807")).toBe("9223372036854775807");
  expect(() => int64("9223372036854775808")).toThrow("64 signed bits");
});

test("serve's defaults", async () => {
  expect(await parse(["serve", "demo"])).toMatchObject({
    model: "demo",
    host: "127.0.0.1",
    port: 8000,
    grpcPort: 50051,
    tensorParallelSize: 1,
    maxNumSeqs: 256,
    maxNumBatchedTokens: 512,
    blockSize: 16,
    enablePrefixCaching: true,
  });
});

test("vLLM's spellings are read, and values stay as typed", async () => {
  const args = ["serve", "my_model", "-tp", "3", "-dcp=3", "--max_model_len=2K", "--no_enable_prefix_caching"];
  expect(await parse([...args, "--api_key", "--max_num_seqs", "--served_model_name=a_b=c"])).toMatchObject({
    model: "my_model",
    tensorParallelSize: 3,
    decodeContextParallelSize: 3,
    maxModelLen: 2048,
    enablePrefixCaching: false,
    apiKey: "--max_num_seqs",
    servedModelName: "a_b=c",
  });
});

test("a flag beats a variable, which beats the file", async () => {
  vi.stubEnv("HEADSHARD_PORT", "2");
  vi.stubEnv("HEADSHARD_GRPC_PORT", "2");
  vi.stubEnv("HEADSHARD_ENABLE_PREFIX_CACHING", "false");
  const config = "model: other\nport: 3\ngrpc-port: 3\nblock_size: 3\nenable-prefix-caching: true\n";
  expect(await parse(["serve", "demo", "--port", "1"], config)).toMatchObject({
    model: "demo",
    port: 1,
    grpcPort: 2,
    blockSize: 3,
    enablePrefixCaching: false,
  });
});

test("the variable that Kubernetes sets for a service is not a port", async () => {
  vi.stubEnv("HEADSHARD_PORT", "tcp://127.0.0.1:80");
  expect((await parse(["serve"])).port).toBe(8000);
});

test("a config file reads the same in UTF-16 with CRLF, and keeps text as text", async () => {
  const config = Buffer.from("\ufeffmodel: demo\r\n\r\napi-key: 007\r\nthreads:\r\n", "utf16le");
  const flags = await parse(["serve"], config);
  expect([flags.model, flags.apiKey, flags.threads]).toEqual(["demo", "007", undefined]);
});

test("--api-key may be repeated, or be a list in the file, and leaves the model alone", async () => {
  const flags = await parse(["serve", "--api-key", "a", "--api-key", "b,c", "other"]);
  expect([flags.apiKey, flags.model]).toEqual([["a", "b,c"], "other"]);
  for (const command of ["serve", "chat"])
    expect((await parse([command], "api-key: [a, b]")).apiKey).toEqual(["a", "b"]);
});

test("a client can share the server's config file", async () => {
  const flags = await parse(["chat"], "api-key: k\nport: 1\nstop: [a, b]");
  expect([flags.apiKey, flags.port, flags.stop]).toEqual(["k", undefined, ["a", "b"]]);
});

test.each([
  [["--cpu_offload_gb", "1"], undefined, "unknown option '--cpu_offload_gb'"],
  [["--gpu_memory_utilization", "90"], undefined, "at most 1"],
  [["--device", "tpu"], undefined, "auto, cpu, cuda"],
  [["--port", "70000"], undefined, "from 0 to 65535"],
  [["--api-key", ""], undefined, "blank"],
  [[], "quantization: awq", "sets quantization, which serve does not support"],
  [[], "dtype: half", /dtype in .* is invalid/],
  [[], "port: [1, 2]", "Expected one value"],
  [[], "port: {a: 1}", "must be a plain value"],
  [[], "- port", "flag: value"],
  [[], "port: [", "not valid YAML"],
])("serve refuses %j with config %j", async (args, config, message) => {
  await expect(parse(["serve", "demo", ...args], config)).rejects.toThrow(message);
});

test("a bad variable is named", async () => {
  vi.stubEnv("HEADSHARD_THREADS", "many");
  await expect(parse(["serve"])).rejects.toThrow("HEADSHARD_THREADS is invalid");
});

describe("--speculative-config", () => {
  const ngram = (fields: object) => JSON.stringify({ method: "ngram", num_speculative_tokens: 4, ...fields });
  const read = async (text: string) => (await parse(["serve", "--speculative-config", text])).speculativeConfig;

  test.each([
    [{}, 5, 5],
    [{ prompt_lookup_max: 3, prompt_lookup_min: null }, 3, 3],
    [{ prompt_lookup_min: 7 }, 7, 7],
    [{ prompt_lookup_min: 2, prompt_lookup_max: 4 }, 2, 4],
  ])("%j looks up %d to %d tokens, as in vLLM", async (fields, promptLookupMin, promptLookupMax) => {
    expect(await read(ngram(fields))).toEqual({ numSpeculativeTokens: 4, promptLookupMin, promptLookupMax });
  });

  test("it is off by default, and a file may give it as a mapping or as JSON text", async () => {
    expect((await parse(["serve"])).speculativeConfig).toBeUndefined();
    const files = [
      "speculative_config:\n  method: ngram\n  num_speculative_tokens: 4",
      `speculative-config: '${ngram({})}'`,
    ];
    for (const file of files) expect((await parse(["serve"], file)).speculativeConfig).toEqual(await read(ngram({})));
  });

  test.each([
    ["ngram", "Expected a JSON object"],
    ["null", "Expected a JSON object"],
    ["{}", "no method"],
    [ngram({ method: "eagle", model: "some/head" }), 'method "eagle" is not supported'],
    [ngram({ draft_tensor_parallel_size: 1 }), '"draft_tensor_parallel_size" is not supported'],
    [ngram({ num_speculative_tokens: null }), "num_speculative_tokens is required"],
    [ngram({ num_speculative_tokens: 1.5 }), "num_speculative_tokens must be a whole number from 1 to 64"],
    [ngram({ prompt_lookup_max: 33 }), "prompt_lookup_max must be a whole number from 1 to 32"],
    [ngram({ prompt_lookup_min: 3, prompt_lookup_max: 2 }), "must not be above"],
  ])("%s is refused", (text, message) => expect(read(text)).rejects.toThrow(message));
});
