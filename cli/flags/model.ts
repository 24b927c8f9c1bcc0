import { type Command, Option } from "commander";
import { UserError } from "../../common/errors.ts";
import { type ResolveOptions, resolveModel } from "../../common/hub/resolve.ts";
import { EL_ATTENTION_MODES } from "../../common/model/el-attention.ts";
import { progressBar } from "../progress-bar.ts";
import { integer, notBlank } from "./values.ts";

export interface ModelFlags {
  model: string;
  revision?: string;
}

export interface ShardingFlags {
  tensorParallelSize: number;
  decodeContextParallelSize: number;
  dtype: "auto" | "bfloat16" | "float32";
  kvCacheDtype: "auto" | "int8";
  deterministic?: boolean;
}

export const precisionOf = ({ dtype, kvCacheDtype, deterministic }: ShardingFlags) => ({
  exact: dtype === "float32",
  int8Kv: kvCacheDtype === "int8",
  deterministic,
});

/** The model is the first argument, or else `--model`, which lets a variable or a config file name it. */
export function addModelFlags(command: Command, defaultModel?: string): Command {
  return command
    .argument("[model]", "a GGUF file, a Hugging Face folder, a hub id (org/name or org/name:QUANT), or demo")
    .option("--model <model>", "the same as the argument", defaultModel)
    .option("--revision <revision>", "branch, tag or commit of a hub model", notBlank)
    .hook("preAction", () => {
      const [model] = command.args;
      if (model !== undefined) command.setOptionValueWithSource("model", model, "cli");
    });
}

export function addShardingFlags(command: Command, defaultRanks = 1): Command {
  return command
    .option(
      "--tensor-parallel-size <ranks>",
      "worker processes that share the model; also -tp",
      integer(1),
      defaultRanks,
    )
    .option(
      "--decode-context-parallel-size <ranks>",
      "ranks that share a cache head by holding different tokens; also -dcp",
      integer(1),
      1,
    )
    .addOption(
      new Option("--dtype <type>", "float32 is the exact mode: 32-bit KV and no activation quantisation")
        .choices(["auto", "bfloat16", "float32"])
        .default("auto"),
    )
    .addOption(
      new Option("--kv-cache-dtype <type>", "int8 about halves the KV cache; auto follows --dtype")
        .choices(["auto", "int8"])
        .default("auto"),
    )
    .option("--deterministic", "the same bits whatever the batch, the cache or the count of ranks; on the CPU only");
}

export const elAttentionOption = () =>
  new Option(
    "--el-attention <mode>",
    "cache each layer's input in place of keys and values; auto does where that is smaller",
  )
    .choices(EL_ATTENTION_MODES)
    .default("off");

export async function fetchModel({ model, revision }: ModelFlags, options: ResolveOptions = {}): Promise<string> {
  if (model === undefined) throw new UserError("name a model: a GGUF file, a folder, a hub id, or demo");
  const bar = progressBar(process.stderr);
  try {
    return await resolveModel(model, { ...options, revision, onProgress: bar.update });
  } finally {
    bar.end();
  }
}
