import type { Checkpoint } from "../common/checkpoint/checkpoint.ts";
import { messageOf, UserError } from "../common/errors.ts";
import { addonPath } from "../common/installation.ts";
import { architectureOf } from "../common/model/architectures/config.ts";
import { withElAttention } from "../common/model/el-attention.ts";
import { planShards } from "../common/model/shard-plan.ts";
import { type DeviceOptions, loadAddon, preferredCpuForm } from "../kernels/addon.ts";
import { Device } from "../kernels/device.ts";
import type { View } from "../kernels/view.ts";
import type { Assignment } from "../proto/generated/headshard/worker/v1/worker.ts";
import { KvCache } from "./kv/kv-cache.ts";
import { rowsWithSummaries } from "./models/architectures/summary-rows.ts";
import { Tally } from "./models/architectures/tally.ts";
import type { LoadContext } from "./models/context.ts";
import { loadDecoder } from "./models/decoder.ts";
import { Workspace } from "./models/workspace.ts";
import { Rank } from "./rank.ts";
import { WeightLoader } from "./weight-loader.ts";

type Sizes = Pick<Assignment, "rankCount" | "tokenSplit" | "exact" | "blockSize" | "maxBatchedTokens"> & {
  poolBlocks: number;
  maxSequences?: number;
  int8Kv?: boolean;
  deterministic?: boolean;
  elAttention?: boolean;
  device?: string;
};

export function openDevice(options: Omit<DeviceOptions, "form">): Device {
  const addon = loadAddon(addonPath);
  return new Device(addon, { ...options, form: preferredCpuForm(addon) });
}

export async function loadOnDevice(
  device: Device,
  checkpoint: Checkpoint,
  sizes: Sizes,
  index: number,
  attentionInputs: readonly View[] = [],
): Promise<{ rank: Rank; context: LoadContext; cache: KvCache; weightBytes: number }> {
  const config = sizes.elAttention ? withElAttention(checkpoint.config) : checkpoint.config;
  const shards = planShards(config, sizes.rankCount, sizes.tokenSplit, sizes.deterministic);
  const shard = shards[index];
  const cache = new KvCache(device, config, shard, sizes);
  const weights = new WeightLoader(device, checkpoint.tensors, sizes.exact);
  const workspace = new Workspace(device, rowsWithSummaries(config, sizes.maxBatchedTokens, cache.slots.count));
  const deviceKind = sizes.device === "cuda" ? "cuda" : "cpu";
  const attentionInput = workspace.floats("branch input", config.hiddenSize);
  const invariant = (sizes.exact || shard.deterministic) && deviceKind === "cpu";
  const context: LoadContext = {
    device,
    deviceKind,
    invariant,
    config,
    shard,
    shards,
    weights,
    workspace,
    cache,
    attentionInput,
    tally: architectureOf(config) ? new Tally(device, workspace, shard) : undefined,
  };
  try {
    const rank = new Rank(context, await loadDecoder(context, attentionInputs));
    return { rank, context, cache, weightBytes: weights.loadedBytes };
  } catch (error) {
    const { count, bytes } = cache.slots;
    if (count <= 1 || !messageOf(error).includes("out of memory")) throw error;
    throw new UserError(
      `${messageOf(error)}; the state of ${count} sequences takes ${bytes} bytes, so lower --max-num-seqs`,
    );
  } finally {
    await weights.close();
  }
}
