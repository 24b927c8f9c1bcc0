import { access, constants, stat, writeFile } from "node:fs/promises";
import { availableParallelism } from "node:os";
import { dirname } from "node:path";
import { Command } from "commander";
import { messageOf, UserError } from "../../../common/errors.ts";
import { integer, notBlank, size } from "../../flags/values.ts";
import type { BuildRanks } from "../../serve.ts";

export interface VariantsFlags {
  kvCacheMemoryBytes: number;
  requests: number;
  concurrency: number;
  promptTokens: number;
  outputTokens: number;
  runs: number;
  threads: number;
  plot?: string;
  json?: boolean;
}

const LONGEST = 1 << 17;

/** Better now than after minutes of measuring. */
async function checkWritable(path: string): Promise<void> {
  const existing = await stat(path).catch(() => undefined);
  if (existing?.isDirectory()) throw new UserError(`--plot ${path} is a folder; name a file`);
  await access(existing ? path : `${dirname(path)}/`, constants.W_OK).catch((error) => {
    throw new UserError(`cannot write --plot ${path}: ${messageOf(error)}`);
  });
}

export function variantsCommand(buildRanks: BuildRanks): Command {
  return new Command("variants")
    .description("compare GQA, GTA, GLA and MLA models of one size on two ranks, with equal KV pools that fill")
    .option("--kv-cache-memory-bytes <bytes>", "KV pool of each rank", size(Number.MAX_SAFE_INTEGER), 2 * 2 ** 20)
    .option("--requests <count>", "requests in each run", integer(1, 100_000), 32)
    .option("--concurrency <count>", "most requests in flight", integer(1, 256), 16)
    .option("--prompt-tokens <count>", "tokens in each prompt", integer(1, LONGEST), 512)
    .option("--output-tokens <count>", "tokens in each reply", integer(8, LONGEST), 256)
    .option("--runs <count>", "timed runs of each variant", integer(1), 3)
    .option("--threads <count>", "compute threads of each server", integer(1, 1024), availableParallelism())
    .option("--plot <file>", "also draw the results, as SVG", notBlank)
    .option("--json", "print the results as JSON")
    .action(async (flags: VariantsFlags) => {
      if (flags.plot) await checkWritable(flags.plot);
      const [{ compareVariants }, { formatReport }, { plotReport }] = await Promise.all([
        import("./run.ts"),
        import("./report.ts"),
        import("./plot.ts"),
      ]);
      await buildRanks();
      const report = await compareVariants(flags);
      console.log(flags.json ? JSON.stringify(report) : formatReport(report));
      if (flags.plot) await writeFile(flags.plot, plotReport(report));
    });
}
