import { attentionPredictor } from "./attention-predictor.ts";
import { bfla } from "./bfla.ts";
import { delta } from "./delta.ts";
import { doubleP } from "./double-p.ts";
import { hasa } from "./hasa.ts";
import type { ReadingMethod } from "./method.ts";
import { nsa } from "./nsa.ts";
import { resa } from "./resa.ts";
import { sale } from "./sale.ts";
import { topK } from "./top-k.ts";
import { topTheta } from "./top-theta.ts";
import { trianglemix } from "./trianglemix.ts";

export const prefillMethods = { trianglemix, bfla, sale, delta, hasa, "top-k": topK, "top-theta": topTheta };

export const decodeMethods = {
  "attention-predictor": attentionPredictor,
  resa,
  "double-p": doubleP,
  nsa,
  "top-k": topK,
  "top-theta": topTheta,
};

type Methods = typeof prefillMethods & typeof decodeMethods;
export type ReadingName = keyof Methods;
export type ReadingSettings<Name extends ReadingName> =
  Methods[Name] extends ReadingMethod<infer _, infer Settings> ? Settings : never;
