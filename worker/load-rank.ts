import { openCheckpoint } from "../common/checkpoint/open.ts";
import { addonPath } from "../common/installation.ts";
import { planShards } from "../common/model/shard-plan.ts";
import { loadAddon } from "../kernels/addon.ts";
import { Device } from "../kernels/device.ts";
import type { Assignment, Ready } from "../proto/generated/headshard/worker/v1/worker.ts";
import { KvCache } from "./kv/kv-cache.ts";
import type { LoadContext } from "./models/context.ts";
import { loadDecoder } from "./models/decoder.ts";
import { Workspace } from "./models/workspace.ts";
import { Rank } from "./rank.ts";
import { WeightLoader } from "./weight-loader.ts";

/** Opens the device and loads this rank's slice. `sharedFile` is the descriptor of the ranks' shared memory. */
export async function loadRank(
  assignment: Assignment,
  index: number,
  sharedFile: number,
): Promise<{ rank: Rank; ready: Ready }> {
  const { rankCount, threads, exact } = assignment;
  const { config, tensors } = await openCheckpoint(assignment.modelPath);
  const shards = planShards(config, rankCount, assignment.tokenSplit);
  const shard = shards[index];

  const addon = loadAddon(addonPath);
  const form = process.env.HEADSHARD_CPU_FORM || addon.cpuForms[0];
  const group = { descriptor: sharedFile, rank: index, rankCount, timeoutMs: assignment.collectiveTimeoutMs };
  const device = new Device(addon, { form, threads, exact, group: rankCount > 1 ? group : undefined });

  const cache = new KvCache(device, config, shard, assignment);
  const weights = new WeightLoader(device, tensors, exact);
  const workspace = new Workspace(device, assignment.maxBatchedTokens);
  const context: LoadContext = { device, config, shard, shards, weights, workspace, cache };
  try {
    return {
      rank: new Rank(context, await loadDecoder(context)),
      ready: {
        kernelForm: form,
        weightBytes: `${weights.loadedBytes}`,
        poolBytes: `${cache.poolBytes}`,
        pool: cache.usage(),
      },
    };
  } finally {
    await weights.close();
  }
}
