import type { KvReport } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { KeptByUnit } from "../engine/engine.ts";

/** Follows which tokens each unit still holds. The ranks know only the entries' places in their lists. */
export class KeptPositions {
  private readonly units = new Map<string, KeptByUnit & { until: number }>();

  constructor(private readonly order: readonly number[] = []) {}

  update(position: number, reports: readonly KvReport[]): void {
    for (const { layer, unit, entries } of reports.flatMap(({ kept }) => kept)) {
      const key = `${layer} ${unit}`;
      const known = this.units.get(key);
      // Another rank with a part of this unit has said the same.
      if (known?.until === position) continue;
      const { positions = [], until = 0 } = known ?? {};
      const kept = entries.map((entry) => positions[entry] ?? until + entry - positions.length);
      this.units.set(key, { layer, unit, positions: kept, until: position });
    }
  }

  /** For the units that the policy has touched, once `computed` tokens are. */
  at(computed: number): KeptByUnit[] {
    const { order } = this;
    const inPrompt = (place: number) => order[place] ?? (order.at(-1) ?? -1) + 1 + place - order.length;
    return Array.from(this.units.values(), ({ layer, unit, positions, until }) => {
      const since = Array.from({ length: computed - until }, (_, index) => until + index);
      return { layer, unit, positions: [...positions, ...since].map(inPrompt) };
    });
  }
}
