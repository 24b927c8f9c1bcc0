import { attentionPredictor } from "./attention-predictor.ts";
import { doubleP } from "./double-p.ts";
import type { ReadingMethod } from "./method.ts";
import { resa } from "./resa.ts";
import { topK } from "./top-k.ts";
import { topTheta } from "./top-theta.ts";

export const prefillMethods = { "top-k": topK, "top-theta": topTheta };

export const decodeMethods = {
  "attention-predictor": attentionPredictor,
  resa,
  "double-p": doubleP,
  "top-k": topK,
  "top-theta": topTheta,
};

type Methods = typeof prefillMethods & typeof decodeMethods;
export type ReadingName = keyof Methods;
export type ReadingSettings<Name extends ReadingName> =
  Methods[Name] extends ReadingMethod<infer _, infer Settings> ? Settings : never;
