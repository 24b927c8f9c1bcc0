import { UserError } from "../../errors.ts";
import { checkKeysAreCached } from "../setting.ts";
import { count, numeric } from "../spec.ts";
import { readingMethod } from "./method.ts";

const mass = numeric("a number above 0, up to 1", (value) => value > 0 && value <= 1);

export const doubleP = readingMethod({
  parameters: {
    p1: mass.default(0.99),
    p2: mass.default(0.8),
    sinks: count(0).default(4),
    recent: count(0).default(64),
    cluster: count(2, 1024).default(16),
    iterations: count(1, 50).default(10),
    segment: count(8, 4096).default(1024),
    interval: count(8, 4096).default(256),
    "dense-below": count(0).default(512),
  },
  prepare({ "dense-below": denseBelow, ...settings }, { config }) {
    checkKeysAreCached("double-p", config);
    if (settings.p2 > settings.p1)
      throw new UserError(`double-p's p2 of ${settings.p2} must be at most its p1 of ${settings.p1}`);
    return () => ({ settings: { ...settings, denseBelow } });
  },
});
