import type { Command } from "commander";
import type { CalibratedMethod } from "../../common/policies/artifacts/format.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import {
  addAttentionPredictorFlags,
  addChelseaFlags,
  addDeltaFlags,
  addLocretFlags,
  addLteFlags,
  addMoaFlags,
  addSearchFlags,
  addTopThetaFlags,
} from "./flags.ts";

export interface Method {
  name: CalibratedMethod;
  description: string;
  addFlags?(command: Command): void;
  load(): Promise<{ calibrate(calibration: Calibration): Promise<Calibrated> }>;
}

export const METHODS: Method[] = [
  {
    name: "attention-predictor",
    description: "train the network that forecasts which blocks a step reads",
    addFlags: addAttentionPredictorFlags,
    load: () => import("./attention-predictor.ts"),
  },
  {
    name: "chelsea",
    description: "find the heads whose keys merge worst",
    addFlags: addChelseaFlags,
    load: () => import("./chelsea.ts"),
  },
  {
    name: "delta",
    description: "find each mode's cosine, and the thresholds that cover each head's attention",
    addFlags: addDeltaFlags,
    load: () => import("./delta.ts"),
  },
  {
    name: "locret",
    description: "train the heads that score each cache entry",
    addFlags: addLocretFlags,
    load: () => import("./locret.ts"),
  },
  {
    name: "lte",
    description: "train the convolutions that score the entries leaving each head's window",
    addFlags: addLteFlags,
    load: () => import("./lte.ts"),
  },
  {
    name: "moa",
    description: "search for each head's attention span",
    addFlags: addMoaFlags,
    load: () => import("./moa.ts"),
  },
  {
    name: "sale",
    description: "measure each head's error at every threshold",
    addFlags: addSearchFlags,
    load: () => import("./sale.ts"),
  },
  {
    name: "top-theta",
    description: "find the thresholds that keep so many entries in each head",
    addFlags: addTopThetaFlags,
    load: () => import("./top-theta.ts"),
  },
  {
    name: "trianglemix",
    description: "find the first layer that can skip the middle of a prompt",
    addFlags: addSearchFlags,
    load: () => import("./trianglemix.ts"),
  },
];
