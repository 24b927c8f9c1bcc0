import type { ReadingName, ReadingSettings } from "../../common/policies/reading/registry.ts";
import type { RetentionName, RetentionSettings } from "../../common/policies/retention/registry.ts";
import { attentionPredictor } from "./attention-predictor.ts";
import { bfla } from "./bfla.ts";
import { chelsea } from "./chelsea.ts";
import { crystalcache } from "./crystalcache.ts";
import { delta } from "./delta.ts";
import { doubleP } from "./double-p.ts";
import { h2o } from "./h2o.ts";
import { hasa } from "./hasa.ts";
import { hbwKv } from "./hbw-kv.ts";
import { locret } from "./locret.ts";
import { lte } from "./lte.ts";
import { moa } from "./moa.ts";
import { nsa } from "./nsa.ts";
import { parallelcomp } from "./parallelcomp.ts";
import { resa } from "./resa.ts";
import { sale } from "./sale.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";
import type { ReadingPolicy } from "./shared/selector.ts";
import { snapkv } from "./snapkv.ts";
import { streaming } from "./streaming.ts";
import { topK } from "./top-k.ts";
import { topTheta } from "./top-theta.ts";
import { trianglemix } from "./trianglemix.ts";
import { vlCache } from "./vl-cache.ts";

export const retentionPolicies: { [Name in RetentionName]: RetentionPolicy<RetentionSettings<Name>> } = {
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

export const readingPolicies: { [Name in ReadingName]: ReadingPolicy<ReadingSettings<Name>> } = {
  "attention-predictor": attentionPredictor,
  resa,
  "double-p": doubleP,
  nsa,
  "top-k": topK,
  "top-theta": topTheta,
  trianglemix,
  bfla,
  sale,
  delta,
  hasa,
};
