// "CrystalCache: Cross-Domain Transfer from Cognitive Memory Crystallization to KV Cache Eviction in Long-Context LLMs"
import { globalLayers } from "../../common/model/cache-units.ts";
import type { RetentionSettings } from "../../common/policies/retention/registry.ts";
import { AttentionGraph } from "./crystalcache/attention-graph.ts";
import { centralities, cutTrunks, dissolve, impactOf, trunkDegrees } from "./crystalcache/trunks.ts";
import { watchQueries } from "./shared/attention-weights.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";

export const crystalcache: RetentionPolicy<RetentionSettings<"crystalcache">> =
  (context) =>
  ({ prompt, endings, entries, trunk, sinks, recent, prune }) => {
    const [layer] = globalLayers(context.config);
    const graph = new AttentionGraph(context, layer);
    return {
      watch: watchQueries(context, layer),
      async act(turn) {
        await graph.addBlock(turn);
        if (turn.kept === undefined) return;
        const counts = new Map<number, number>();
        for (const token of prompt) counts.set(token, (counts.get(token) ?? 0) + 1);
        const impacts = Float32Array.from(prompt, (token, place) =>
          impactOf(graph.saliences[place], counts.get(token) ?? 0),
        );
        const isEnding = new Set(endings);
        const sentenceEnds = prompt.flatMap((token, place) => (isEnding.has(token) ? [place + 1] : []));
        const trunks = cutTrunks(prompt.length, sentenceEnds, graph.edges, trunk);
        const isProtected = trunks.map(({ start, count }) => start < sinks || start + count > prompt.length - recent);
        const centrality = centralities(trunkDegrees(trunks, graph.edges, prune));
        const kept = dissolve(trunks, centrality, impacts, isProtected, prompt.length - entries);
        for (const unit of turn.cache.units) turn.cache.keep(unit, kept);
      },
    };
  };
