import { Command } from "commander";
import { chooseElAttention } from "../common/model/el-attention.ts";
import { batchedTokensOption, blockSizeOption } from "./flags/blocks.ts";
import { addModelFlags, addShardingFlags, elAttentionOption, fetchModel, type ModelFlags } from "./flags/model.ts";
import { size } from "./flags/values.ts";
import { type PlanFlags, planModel } from "./plan/figures.ts";
import { formatPlan } from "./plan/report.ts";

export function planCommand(): Command {
  return addShardingFlags(addModelFlags(new Command("plan")))
    .description("show the heads, weights and KV of each rank; a config.json is enough")
    .option("--memory <bytes>", "memory of each rank, weights included, as in 80GiB", size(Number.MAX_SAFE_INTEGER))
    .addOption(batchedTokensOption())
    .addOption(blockSizeOption())
    .addOption(elAttentionOption())
    .option("--json", "print the plan as JSON")
    .action(async (_model, flags: ModelFlags & PlanFlags & { json?: boolean }) => {
      const { openDescription } = await import("../common/checkpoint/open.ts");
      const description = chooseElAttention(
        await openDescription(await fetchModel(flags, { configOnly: true })),
        flags,
      );
      const plan = planModel(description, flags);
      console.log(flags.json ? JSON.stringify(plan) : formatPlan(description.config, plan));
    });
}
