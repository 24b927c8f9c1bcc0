// How many of a model's keys and queries are DeltaAttention's anchors, and the cosines that give the usual shares.
import { DELTA_DEFAULTS } from "../../common/policies/reading/delta.ts";
import type { Device } from "../../kernels/device.ts";
import type { LocalModel } from "../local-model.ts";
import { FORCED_ANCHORS } from "../policies/delta/key-anchors.ts";
import type { Scored } from "../policies/shared/block-attention.ts";
import type { PolicyTools, Selector } from "../policies/shared/selector.ts";
import { passOver } from "./passes.ts";

export type Cosines = typeof DELTA_DEFAULTS.cosines;

const SCANS = [
  { name: "dpxa_key", mode: "dpxa", segment: DELTA_DEFAULTS.block },
  { name: "dpxa_query", mode: "dpxa", segment: DELTA_DEFAULTS.block },
  { name: "kv_key", mode: "kv", segment: DELTA_DEFAULTS.segment },
  { name: "xattention_key", mode: "xattention", segment: DELTA_DEFAULTS.block },
] as const;
type Shares = Record<(typeof SCANS)[number]["name"], number>;

/** DPXA's is for the mean of the keys' share and the queries'. */
const WANTED_SHARES = { dpxa: 0.225, kv: 0.5, xattention: 0.5 };
/** Shares are interpolated between these. Those of trained models rise fastest towards 1. */
const TRIED_COSINES = [
  -1, -0.4, -0.2, -0.1, 0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.65, 0.7, 0.75, 0.8, 0.84, 0.88, 0.91, 0.94, 0.96, 0.98, 0.99,
  1,
];

/** Records a copy of the rows' queries that the scan can read as keys. `copies` keeps the memory. */
function queriesAsKeys(
  { context, bench }: PolicyTools,
  rows: number,
  { attention }: Scored,
  copies: Map<string, ReturnType<Device["pagedFloats"]>>,
): Scored {
  const { heads } = attention.output;
  const keys = attention.keys.map(({ queries }, part) => {
    const name = `${part} ${queries.width}`;
    const copy = copies.get(name) ?? context.device.pagedFloats(context.workspace.rows, heads, queries.width);
    copies.set(name, copy);
    bench.program.copy(rows, queries, copy.view);
    return { queries, cache: { pool: copy.pool, first: 0, count: heads }, columns: { start: 0, count: queries.width } };
  });
  return { directory: bench.directory.overPagedFloats(rows, heads, rows, true), attention: { ...attention, keys } };
}

/** For each choice of cosines, over all the layers and heads. */
export async function anchorShares(
  model: LocalModel,
  prompts: number[][],
  choices: Cosines[],
  onProgress: (share: number) => void,
): Promise<Shares[]> {
  const counts = choices.map(() => SCANS.map(() => ({ anchors: 0, rows: 0 })));
  const copies = new Map();
  const selectorFor = (tools: PolicyTools): Selector => ({
    attend(rows, layer, place) {
      const { bench } = tools;
      const keys = { directory: bench.directory.alone(place, 0, rows.count), attention: rows.attention(layer) };
      const queries = queriesAsKeys(tools, rows.count, keys, copies);
      for (const [scan, { name, mode, segment }] of SCANS.entries()) {
        const [{ directory, attention }, first, forced] =
          name === "dpxa_query" ? [queries, 0, 0] : [keys, rows.position, FORCED_ANCHORS];
        const [heads, end] = [attention.keys[0].cache.count, first + rows.count];
        const runs = bench.floats(`${name} runs`, choices.length, heads * end).splitHeads(heads);
        for (const [choice, cosines] of choices.entries()) {
          const rule = { segment, cosine: cosines[mode], forced, first };
          bench.program.findAnchors(rows.count, directory, attention, rule, runs.fromRow(choice));
        }
        bench.program.pause(async () => {
          const lengths = bench.read(runs, choices.length * heads * end);
          for (let list = 0; list < choices.length * heads; list++) {
            const count = counts[Math.floor(list / heads)][scan];
            for (let entry = first; entry < end; entry++) count.anchors += Math.sign(lengths[list * end + entry]);
            count.rows += rows.count;
          }
        });
      }
      return false;
    },
  });
  await passOver(model, prompts, selectorFor, onProgress);
  return counts.map(
    (own) => Object.fromEntries(SCANS.map(({ name }, scan) => [name, own[scan].anchors / own[scan].rows])) as Shares,
  );
}

export async function tuneCosines(
  model: LocalModel,
  prompts: number[][],
  onProgress: (share: number) => void,
): Promise<Cosines> {
  const choices = TRIED_COSINES.map((cosine) => ({ dpxa: cosine, kv: cosine, xattention: cosine }));
  const shares = await anchorShares(model, prompts, choices, onProgress);
  const interpolated = (mode: keyof Cosines) => {
    const scans = SCANS.filter((scan) => scan.mode === mode);
    const excess = shares.map(
      (own) => scans.reduce((sum, { name }) => sum + own[name], 0) / scans.length - WANTED_SHARES[mode],
    );
    const above = excess.findIndex((value) => value >= 0);
    if (above <= 0) return TRIED_COSINES.at(above) as number;
    const [low, high] = TRIED_COSINES.slice(above - 1);
    return Number((low + ((high - low) * excess[above - 1]) / (excess[above - 1] - excess[above])).toFixed(3));
  };
  return { dpxa: interpolated("dpxa"), kv: interpolated("kv"), xattention: interpolated("xattention") };
}
