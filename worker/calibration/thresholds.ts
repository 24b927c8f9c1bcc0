// Top-Theta's calibration: the model runs with exact top-k attention, and each row tells where its cut fell.
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { globalLayers } from "../../common/model/cache-units.ts";
import type { Artifacts } from "../../common/policies/artifacts/format.ts";
import { LocalModel } from "../local-model.ts";
import type { PolicyTools, Selector } from "../policies/shared/selector.ts";
import { STATISTICS, ThinnedAttention } from "../policies/shared/thinned-attention.ts";

type Thresholds = NonNullable<Artifacts["top-theta"]>;

export interface ThresholdSettings {
  budgets: number[];
  points: number;
  alpha: number;
  threads: number;
  exact: boolean;
}

/** The first layers attend widely, and so keep more. */
const WIDE_LAYERS = 2;
const wideK = (k: number) => Math.min(4 * k, k + 512);
/** For a layer that no sample was long enough to thin. */
const KEEP_ALL = -1e4;
const DIGITS = 6;

/** Spread evenly in the logarithm. With points enough, every count has its own. */
function lengthsBetween(least: number, most: number, points: number): number[] {
  if (points > most - least) return Array.from({ length: most - least + 1 }, (_, place) => least + place);
  return [
    ...new Set(
      Array.from({ length: points }, (_, place) => Math.round(least * (most / least) ** ((place + 0.5) / points))),
    ),
  ];
}

/** The mean and the spread of one statistic of one head, for each length. */
class Moments {
  private readonly sums: [count: number, sum: number, squares: number][];

  constructor(points: number) {
    this.sums = Array.from({ length: points }, () => [0, 0, 0]);
  }

  add(point: number, value: number): void {
    if (!Number.isFinite(value)) return;
    const sums = this.sums[point];
    sums[0]++;
    sums[1] += value;
    sums[2] += value * value;
  }

  /** A length that no row had takes the next longer one's value. */
  values(alpha: number, fallback: number): number[] {
    return this.sums.map((_, point) => {
      const [count, sum, squares] = this.sums.slice(point).find(([count]) => count > 0) ?? [1, fallback, fallback ** 2];
      const mean = sum / count;
      return Number((mean + alpha * Math.sqrt(Math.max(0, squares / count - mean ** 2))).toPrecision(DIGITS));
    });
  }
}

/** The samples are of one length, which is above every budget. */
export function calibrateThresholds(
  checkpoint: Checkpoint,
  samples: number[][],
  { budgets, points, alpha, threads, exact }: ThresholdSettings,
  onProgress: (share: number) => void,
): Promise<Thresholds> {
  const { layers, queryHeads } = checkpoint.config;
  const global = globalLayers(checkpoint.config);
  const [{ length }] = samples;
  const lengths = lengthsBetween(Math.min(...budgets) + 1, length, points);
  const pointOf = Array.from({ length: length + 1 }, (_, count) => {
    const point = lengths.findIndex(
      (own, place) => count * count <= own * (lengths[place + 1] ?? Number.POSITIVE_INFINITY),
    );
    return Math.max(point, 0);
  });
  return LocalModel.use(checkpoint, { threads, exact, length }, async (model) => {
    let thinned: ThinnedAttention | undefined;
    let computed = 0;
    const tables: Thresholds["tables"] = [];
    for (const k of budgets) {
      const layerK = layers.map((_, layer) => (global.slice(0, WIDE_LAYERS).includes(layer) ? wideK(k) : k));
      const [pre, post, dropped] = [0, 1, 2].map(() =>
        layers.map((_, layer) =>
          Array.from({ length: global.includes(layer) ? queryHeads : 0 }, () => new Moments(lengths.length)),
        ),
      );
      const take = (layer: number, position: number, statistics: Float32Array) => {
        for (let at = 0; at < statistics.length; at += STATISTICS.columns) {
          const [head, visible] = [
            (at / STATISTICS.columns) % queryHeads,
            position + Math.floor(at / STATISTICS.columns / queryHeads) + 1,
          ];
          if (visible <= layerK[layer]) continue;
          pre[layer][head].add(pointOf[visible], statistics[at + STATISTICS.logitCut]);
          post[layer][head].add(pointOf[visible], statistics[at + STATISTICS.weightCut]);
          dropped[layer][head].add(pointOf[visible], statistics[at + STATISTICS.dropped]);
        }
      };
      const topK = (tools: PolicyTools): Selector => ({
        attend(rows, layer, place) {
          thinned ??= new ThinnedAttention(tools);
          thinned.attend(
            rows,
            layer,
            place,
            () => ({ kind: "top-k", k: layerK[layer] }),
            (values) => take(layer, rows.position, values),
          );
          return true;
        },
      });
      for (const sample of samples) {
        for await (const { rows } of model.run(sample, false, topK)) {
          computed += rows;
          onProgress(computed / (budgets.length * samples.length * length));
        }
      }
      const valuesOf = (table: Moments[][], spread: number, fallback: number) =>
        table.map((heads) => heads.map((own) => own.values(spread, fallback)));
      tables.push({
        k,
        layerK,
        pre: valuesOf(pre, alpha, KEEP_ALL),
        post: valuesOf(post, alpha, KEEP_ALL),
        dropped: valuesOf(dropped, 0, 0),
      });
    }
    return { lengths, tables };
  });
}
