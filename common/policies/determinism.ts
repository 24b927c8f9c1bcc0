import { UserError } from "../errors.ts";
import { globalLayers, unitCount } from "../model/cache-units.ts";
import type { ReadingName } from "./reading/registry.ts";
import type { RetentionName } from "./retention/registry.ts";
import type { Setting } from "./setting.ts";

export type PolicyName = ReadingName | RetentionName;

/** The query heads whose scores a policy adds up. If several ranks hold them, the sum's rounding depends on the split. */
const SUMMED_HEADS: Record<PolicyName, "none" | "unit" | "layer"> = {
  streaming: "none",
  moa: "none",
  locret: "none",
  lte: "none",
  chelsea: "none",
  snapkv: "unit",
  h2o: "unit",
  "hbw-kv": "unit",
  "vl-cache": "unit",
  parallelcomp: "unit",
  crystalcache: "layer",
  trianglemix: "none",
  hasa: "none",
  bfla: "none",
  sale: "none",
  delta: "none",
  "top-k": "none",
  "top-theta": "none",
  "attention-predictor": "none",
  resa: "unit",
  "double-p": "unit",
  nsa: "unit",
};

export function checkDeterminism(name: PolicyName, { config, shards }: Setting): void {
  const summed = SUMMED_HEADS[name];
  if (!shards[0].deterministic || summed === "none") return;
  const most = summed === "layer" ? 1 : Math.min(...globalLayers(config).map((layer) => unitCount(config, layer)));
  if (shards.length <= most) return;
  throw new UserError(
    `${name} would add up scores over ranks, so with --deterministic it needs a --tensor-parallel-size of at most ${most} on this model`,
  );
}
