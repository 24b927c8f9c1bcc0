import type { Command } from "commander";
import type { CalibratedMethod } from "../../common/policies/artifacts/format.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import { addAttentionPredictorFlags, addChelseaFlags, addLocretFlags, addMoaFlags, addTopThetaFlags } from "./flags.ts";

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
    name: "locret",
    description: "train the heads that score each cache entry",
    addFlags: addLocretFlags,
    load: () => import("./locret.ts"),
  },
  {
    name: "moa",
    description: "search for each head's attention span",
    addFlags: addMoaFlags,
    load: () => import("./moa.ts"),
  },
  {
    name: "top-theta",
    description: "find the thresholds that keep so many entries in each head",
    addFlags: addTopThetaFlags,
    load: () => import("./top-theta.ts"),
  },
];
