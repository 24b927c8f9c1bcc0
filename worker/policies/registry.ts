import type { RetentionName, RetentionSettings } from "../../common/policies/retention/registry.ts";
import { chelsea } from "./chelsea.ts";
import { crystalcache } from "./crystalcache.ts";
import { h2o } from "./h2o.ts";
import { hbwKv } from "./hbw-kv.ts";
import { locret } from "./locret.ts";
import { moa } from "./moa.ts";
import { parallelcomp } from "./parallelcomp.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";
import { snapkv } from "./snapkv.ts";
import { streaming } from "./streaming.ts";
import { vlCache } from "./vl-cache.ts";

export const retentionPolicies: { [Name in RetentionName]: RetentionPolicy<RetentionSettings<Name>> } = {
  "hbw-kv": hbwKv,
  chelsea,
  locret,
  crystalcache,
  "vl-cache": vlCache,
  parallelcomp,
  moa,
  streaming,
  snapkv,
  h2o,
};
