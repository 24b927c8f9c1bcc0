import { globalLayers } from "../../model/cache-units.ts";
import { budget, DEFAULT_BUDGET, entriesByContext } from "../budget.ts";
import { requireArtifact } from "../setting.ts";
import { count, oneOf } from "../spec.ts";
import { readingMethod } from "./method.ts";

export const attentionPredictor = readingMethod({
  parameters: {
    budget: budget.default(DEFAULT_BUDGET),
    sinks: count(0).default(16),
    local: count(1).default(64),
    history: count(1, 128).default(32),
    period: count(1).default(5),
    predictor: oneOf("cnn", "average", "last").optional(),
    "dense-layers": count(0).default(0),
    sketch: oneOf("int8", "float32").default("int8"),
  },
  prepare({ budget, sinks, local, predictor: named, "dense-layers": denseLayers, ...rest }, setting) {
    const { pageEntries, artifacts, config } = setting;
    const predictor = named ?? (artifacts["attention-predictor"] ? "cnn" : "average");
    const artifact = predictor === "cnn" ? requireArtifact(setting, "attention-predictor") : undefined;
    const [sinkPages, localPages] = [sinks, local].map((entries) => Math.ceil(entries / pageEntries));
    const entriesFor = entriesByContext(budget, (sinkPages + localPages + 1) * pageEntries);
    const denseShare = Math.min(1, denseLayers / globalLayers(config).length);
    return (length) => {
      const pages = Math.floor(entriesFor(length) / pageEntries);
      return {
        settings: {
          ...rest,
          predictor,
          denseLayers,
          sinkPages,
          localPages,
          chosenPages: pages - sinkPages - localPages,
        },
        artifact,
        watched: rest.history,
        entriesRead: (context) => denseShare * context + (1 - denseShare) * (pages + 1) * pageEntries,
      };
    };
  },
});
