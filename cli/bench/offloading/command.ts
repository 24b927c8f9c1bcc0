import { Command } from "commander";
import { fetchModel } from "../../flags/model.ts";
import { redisUrlOption } from "../../flags/offloading.ts";
import { integer, notBlank, size } from "../../flags/values.ts";
import type { BuildRanks } from "../../serve.ts";
import { addLongPromptFlags, type LongPromptFlags } from "../long-prompt-flags.ts";

export interface OffloadingBenchFlags extends LongPromptFlags {
  kvRedisUrl?: string;
  decodePolicy: string;
  poolDivisor: number;
  prefixTokens: number;
}

export function offloadingCommand(buildRanks: BuildRanks): Command {
  return addLongPromptFlags(new Command("offloading"))
    .description("decode one long request from each tier, and start from a prefix in Redis")
    .addOption(redisUrlOption("a Redis without TLS to fill with pages (default: leave out its rows)"))
    .option("--decode-policy <policy>", "the request's", notBlank, "attention-predictor:budget=512")
    .option("--pool-divisor <count>", "the device holds the request's KV divided by this", integer(2), 8)
    .option("--prefix-tokens <count>", "tokens in the prompt that a fresh server finds in Redis", size(), 4096)
    .action(async (_model, flags: OffloadingBenchFlags) => {
      const modelPath = await fetchModel(flags);
      const [{ timeOffloading }, { formatReport }] = await Promise.all([import("./run.ts"), import("./report.ts")]);
      await buildRanks();
      const report = await timeOffloading(modelPath, flags);
      console.log(flags.json ? JSON.stringify(report) : formatReport(report));
    });
}
