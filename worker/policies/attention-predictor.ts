// "AttentionPredictor: Temporal Pattern Matters for Efficient LLM Inference"
import type { Artifacts } from "../../common/policies/artifacts/format.ts";
import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import { loadNetwork, type Network } from "./attention-predictor/history.ts";
import { LayerPredictor } from "./attention-predictor/layer-predictor.ts";
import type { ReadingPolicy } from "./shared/selector.ts";

export const attentionPredictor: ReadingPolicy<
  ReadingSettings<"attention-predictor">,
  Artifacts["attention-predictor"]
> = (tools) => {
  const depths = new Map([...tools.layers.keys()].map((layer, depth) => [layer, depth]));
  let network: Network | undefined;
  return (settings, { decodeFrom, finalLength }, artifact) => {
    network ??= artifact && loadNetwork(tools.context.device, artifact);
    const predictor = settings.predictor === "cnn" ? (network as Network) : settings.predictor;
    const layers = new Map<number, LayerPredictor>();
    const predictorOf = (layer: number) => {
      if ((depths.get(layer) ?? 0) < settings.denseLayers) return undefined;
      if (!layers.has(layer)) layers.set(layer, new LayerPredictor(tools, layer, settings, predictor, finalLength));
      return layers.get(layer);
    };
    return {
      observe(rows, layer) {
        const first = Math.max(0, decodeFrom - settings.history - rows.position);
        if (first >= rows.count) return;
        predictorOf(layer)?.takeDenseRows(rows, first);
        if (rows.position + rows.count === decodeFrom) predictorOf(layer)?.predict(rows);
      },
      attend(rows, layer) {
        // Layers take their dense rows in turn, which levels the load.
        const turn = rows.position - decodeFrom + 1 + (depths.get(layer) ?? 0);
        return predictorOf(layer)?.step(rows, turn % settings.period === 0) ?? false;
      },
      forget() {
        for (const layer of layers.values()) layer.release();
        layers.clear();
      },
    };
  };
};
