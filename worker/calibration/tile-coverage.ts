// DeltaAttention's calibration: how much of each head's true attention lies in the tiles that an estimate chooses.
import { globalLayers } from "../../common/model/cache-units.ts";
import type { Artifacts } from "../../common/policies/artifacts/format.ts";
import { DELTA_DEFAULTS } from "../../common/policies/reading/delta.ts";
import type { LocalModel } from "../local-model.ts";
import { KeyAnchors } from "../policies/delta/key-anchors.ts";
import { weighByAnchors, weighByCells } from "../policies/delta/tile-weights.ts";
import type { PolicyTools, Selector } from "../policies/shared/selector.ts";
import type { Cosines } from "./anchor-shares.ts";
import { passOver } from "./passes.ts";

type Table = NonNullable<Artifacts["delta"]>["tables"][number];

const MODES = ["dpxa", "xattention"] as const;
/** Thresholds are multiples of one over this. */
const STEPS = 1000;
/** Makes every row an anchor, and so the estimate exact. */
const UNREACHED_COSINE = 2;

const total = (values: Float64Array) => values.reduce((sum, value) => sum + value, 0);

/** For one head and estimate: the true attention, and the tiles, that each step up in the threshold adds. */
class Gains {
  private readonly mass = new Float64Array(STEPS + 1);
  readonly tiles = new Float64Array(STEPS + 1);

  /** A tile is chosen once the threshold is above the estimated weight of those chosen before it. */
  add(estimate: ArrayLike<number>, truth: ArrayLike<number>, rows: number): void {
    const always = new Set([0, estimate.length - 1]);
    const heaviestFirst = Array.from(estimate, (_, tile) => tile).sort((one, other) => estimate[other] - estimate[one]);
    let before = 0;
    for (const tile of new Set([...always, ...heaviestFirst])) {
      const step = always.has(tile) ? 0 : Math.min(STEPS, Math.floor(before * STEPS) + 1);
      this.mass[step] += rows * truth[tile];
      this.tiles[step]++;
      before += estimate[tile];
    }
  }

  stepFor(coverage: number): number {
    let missing = coverage * total(this.mass);
    for (let step = 0; step < STEPS && coverage < 1; step++) {
      missing -= this.mass[step];
      if (missing <= 0) return step;
    }
    return STEPS;
  }
}

/** A table for each estimate and coverage, with the share of the prompts' tiles that it chooses. */
export async function coverageTables(
  model: LocalModel,
  prompts: number[][],
  cosines: Cosines,
  coverages: number[],
  onProgress: (share: number) => void,
): Promise<{ table: Table; chosenShare: number }[]> {
  const { config } = model.context;
  const { block, cell } = DELTA_DEFAULTS;
  const global = globalLayers(config);
  const gains = MODES.map(() =>
    config.layers.map((_, layer) =>
      Array.from({ length: global.includes(layer) ? config.queryHeads : 0 }, () => new Gains()),
    ),
  );
  const rules = [UNREACHED_COSINE, cosines.dpxa].map((cosine) => ({ segment: block, cosine, counted: false }));
  let scans: KeyAnchors[] = [];

  const selectorFor = (tools: PolicyTools, { length }: number[]): Selector => {
    const { bench } = tools;
    for (const keys of scans) keys.release();
    scans = rules.map((rule) => new KeyAnchors(tools, rule, length));
    return {
      attend(rows, layer, place) {
        const scored = { directory: bench.directory.alone(place, 0, rows.count), attention: rows.attention(layer) };
        const weighings = [
          ...rules.map((rule, index) =>
            weighByAnchors(bench, rows, scored, rule, scans[index].scan(rows, layer, scored), `tile weights ${index}`),
          ),
          weighByCells(bench, rows, scored, block, cell),
        ];
        bench.program.pause(async () => {
          const [truthOf, ...estimates] = weighings.map((weigh) => weigh());
          for (let first = 0; first < rows.count; first += block) {
            const [tile, count] = [(rows.position + first) / block, Math.min(block, rows.count - first)];
            for (const [mode, estimateOf] of estimates.entries()) {
              gains[mode][layer].forEach((own, head) => {
                own.add(estimateOf(tile, head), truthOf(tile, head), count);
              });
            }
          }
        });
        return false;
      },
    };
  };
  await passOver(model, prompts, selectorFor, onProgress);

  return MODES.flatMap((mode, index) =>
    coverages.map((coverage) => {
      const tau = gains[index].map((heads) => heads.map((own) => own.stepFor(coverage) / STEPS));
      const shares = gains[index]
        .flat()
        .map((own) => total(own.tiles.subarray(0, own.stepFor(coverage) + 1)) / total(own.tiles));
      const chosenShare = shares.reduce((sum, share) => sum + share) / shares.length;
      return { table: { mode, cosine: cosines[mode], block, coverage, tau }, chosenShare };
    }),
  );
}
