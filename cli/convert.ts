import { constants } from "node:os";
import { Command, InvalidArgumentError, Option } from "commander";
import type { VirtualHeadCounts } from "../worker/conversion/targets/virtual.ts";
import { formatReport } from "./convert/report.ts";
import type { ConvertFlags } from "./convert/run.ts";
import { addModelFlags } from "./flags/model.ts";
import { integer, notBlank, repeatable, size } from "./flags/values.ts";
import type { BuildRanks } from "./serve.ts";

function virtualHeads(text: string): VirtualHeadCounts {
  if (!/^[1-9]\d*(,[1-9]\d*)?$/.test(text)) {
    throw new InvalidArgumentError("Expected a count such as 2, or one for keys and one for values such as 3,2.");
  }
  const [keys, values = keys] = text.split(",").map(Number);
  return { keys, values };
}

const choice = (flags: string, description: string, choices: string[]) =>
  new Option(flags, description).choices(choices);

export function convertCommand(buildRanks: BuildRanks): Command {
  return addModelFlags(new Command("convert"))
    .description("turn a GQA checkpoint into one with latent, tied or virtual KV heads")
    .addOption(choice("--to <attention>", "what to convert to", ["gla", "gta", "mla", "mea"]))
    .option("--out <folder>", "the folder to make; it must not exist", notBlank)
    .option("--lossless", "keep the model's output, and the size of its KV cache")
    .option("--calibration <files...>", "text like the model will see; needed unless --lossless", repeatable)
    .option("--evaluation <files...>", "text to score (default: the last tenth of the calibration text)", repeatable)
    .option("--calibration-tokens <tokens>", "most tokens to calibrate on", size(), 32_768)
    .option("--evaluation-tokens <tokens>", "most tokens to score", size(), 4096)
    .option("--sequence-length <tokens>", "length of the sequences of both (default: 1024)", size())
    .option("--cache-heads <count>", "gla: latents in a layer (default: the model's KV heads)", integer(1))
    .option("--latent-dim <size>", "gla, mla: size of a latent (default: that of the values in it)", integer(1))
    .option(
      "--rope-dim <size>",
      "gla, gta, mla: size of a rotary key (default: half a head, or a head if shared)",
      integer(2),
    )
    .addOption(
      choice("--rotary-keys <kind>", "gla, gta: one per cache head (default), or one for all", ["private", "shared"]),
    )
    .option("--virtual-heads <count>", "mea: heads to cache, or KEYS,VALUES (default: half, rounded up)", virtualHeads)
    .option("--layers <count>", "mea: layers to compress, least sensitive first (default: half)", integer(1))
    .addOption(
      choice("--mixing <basis>", "mea: what the mix is fitted to (default: activations)", ["activations", "weights"]),
    )
    .addOption(
      choice("--out-dtype <type>", "type of the stored weights", ["auto", "float32", "bfloat16", "float16"]).default(
        "auto",
      ),
    )
    .option("--threads <count>", "compute threads (default: the cores)", integer(1, 1024))
    .option("--json", "print the report as JSON")
    .action(async (_model, flags: ConvertFlags & { json?: boolean }) => {
      // By default a signal skips the exit handler that removes a half-written folder.
      for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
        process.on(signal, () => process.exit(128 + constants.signals[signal]));
      }
      const { runConversion } = await import("./convert/run.ts");
      const report = await runConversion(flags, buildRanks);
      console.log(flags.json ? JSON.stringify(report) : formatReport(report));
    });
}
