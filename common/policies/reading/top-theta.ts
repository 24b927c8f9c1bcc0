import { budget, entriesByContext } from "../budget.ts";
import { requireArtifact } from "../setting.ts";
import { oneOf, share } from "../spec.ts";
import { readingMethod } from "./method.ts";

export const topTheta = readingMethod({
  parameters: {
    budget: budget.default(256),
    mode: oneOf("post", "pre").default("post"),
    sdc: oneOf("exact", "none", "exp-threshold", "offline").default("exact"),
    vmc: oneOf("on", "off").default("on"),
    gamma: share().default(0.05),
  },
  prepare({ budget, vmc, ...settings }, setting) {
    const artifact = requireArtifact(setting, "top-theta");
    const calibrated = artifact.tables.map(({ k }) => k);
    const entriesFor = entriesByContext(budget, Math.min(...calibrated));
    return (length) => {
      const entries = entriesFor(length);
      const k = Math.max(...calibrated.filter((k) => k <= entries));
      return { settings: { ...settings, k, denseUpTo: budget < 1 ? k : entries, addsMean: vmc === "on" }, artifact };
    };
  },
});
