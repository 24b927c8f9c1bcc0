import { chelsea } from "./chelsea.ts";
import { crystalcache } from "./crystalcache.ts";
import { h2o } from "./h2o.ts";
import { hbwKv } from "./hbw-kv.ts";
import { locret } from "./locret.ts";
import { lte } from "./lte.ts";
import { moa } from "./moa.ts";
import { parallelcomp } from "./parallelcomp.ts";
import type { SettingsOf } from "./schedule.ts";
import { snapkv } from "./snapkv.ts";
import { streaming } from "./streaming.ts";
import { vlCache } from "./vl-cache.ts";

export const retentionMethods = {
  "hbw-kv": hbwKv,
  chelsea,
  locret,
  crystalcache,
  "vl-cache": vlCache,
  parallelcomp,
  moa,
  lte,
  streaming,
  snapkv,
  h2o,
};

export type RetentionName = keyof typeof retentionMethods;
export type RetentionSettings<Name extends RetentionName> = SettingsOf<(typeof retentionMethods)[Name]>;
