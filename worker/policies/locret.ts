// "Locret: Enhancing Eviction in Long-Context LLM Inference with Trained Retaining Heads on Consumer-Grade Devices"
import type { Artifacts } from "../../common/policies/artifacts/format.ts";
import type { RetentionSettings } from "../../common/policies/retention/registry.ts";
import type { LoadContext } from "../models/context.ts";
import { loadByteMatrix } from "./shared/byte-matrix.ts";
import { renumbering } from "./shared/renumbering.ts";
import type { RetentionPolicy, Watch } from "./shared/retainer.ts";
import { bestAndRecent, picked } from "./shared/selection.ts";

type Heads = NonNullable<Artifacts["locret"]>;

/** Every rank has the attention's whole input, so each scores a token for all units, with no reduction. */
function watchScores(context: LoadContext, { layers }: Heads): Watch {
  const { device, workspace, config, attentionInput } = context;
  const heads = layers.map((head) => {
    if (!head) return undefined;
    const [first, second] = [loadByteMatrix(context, head.first), loadByteMatrix(context, head.second)];
    const [gates, inner] = ["retaining gates", "retaining inner"].map((name) => workspace.floats(name, first.rows));
    return { first, second, gates, inner, ones: device.constant(new Float32Array(first.rows).fill(1)) };
  });
  return {
    width: (layer) => heads[layer]?.second.rows ?? 0,
    record(program, layer, firstRow, rows, target) {
      const { first, second, gates, inner, ones } = heads[layer] as NonNullable<(typeof heads)[number]>;
      program.matmul(rows, [{ input: attentionInput.fromRow(firstRow), matrix: first, output: gates }]);
      program.copy(rows, ones, inner);
      program.gate(rows, config.activation, gates, inner);
      program.matmul(rows, [{ input: inner, matrix: second, output: target }]);
    },
  };
}

export const locret: RetentionPolicy<RetentionSettings<"locret">, Heads> = (context, artifact) => {
  const watch = watchScores(context, artifact);
  const renumber = renumbering(context);
  return ({ end, stabilizers, renumbers }) => {
    /** By unit: the score that each entry was born with. */
    const scores: Float32Array[] = [];
    return {
      watch,
      act({ cache, bench, recording, position, kept }) {
        const recorded = recording?.read(bench);
        for (const unit of cache.units) {
          const own = new Float32Array(cache.lengthOf(unit));
          const earlier = scores[unit.id] ?? [];
          own.set(earlier);
          own.set(recorded?.(unit.layer, unit.index) ?? [], earlier.length);
          scores[unit.id] = own;
          if (kept === undefined) continue;
          const entries = bestAndRecent(own, kept, position === end ? 0 : stabilizers);
          scores[unit.id] = picked(own, entries);
          cache.keep(unit, entries, renumbers ? renumber(bench, unit, entries) : undefined);
        }
        if (renumbers && kept !== undefined) cache.continueAt(kept);
      },
    };
  };
};
