import { availableParallelism } from "node:os";
import type { Command } from "commander";
import { addModelFlags, addShardingFlags, type ModelFlags, type ShardingFlags } from "../flags/model.ts";
import { integer, notBlank, size } from "../flags/values.ts";

export interface InProcessFlags extends ModelFlags, ShardingFlags {
  runs: number;
  threads: number;
  json?: boolean;
}

export interface LongPromptFlags extends InProcessFlags {
  text?: string;
  promptTokens: number;
  outputTokens: number;
}

export function addInProcessFlags(command: Command): Command {
  return addShardingFlags(addModelFlags(command))
    .option("--runs <count>", "timed runs of each setting", integer(1), 3)
    .option("--threads <count>", "compute threads over all ranks", integer(1, 1024), availableParallelism())
    .option("--json", "print the results as JSON");
}

export function addLongPromptFlags(command: Command): Command {
  return addInProcessFlags(command)
    .option("--text <file>", "cut the prompt from this text (default: random tokens)", notBlank)
    .option("--prompt-tokens <count>", "tokens in the prompt", size(), 7168)
    .option("--output-tokens <count>", "tokens to decode", integer(8), 130);
}
