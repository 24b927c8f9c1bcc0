import { Command, InvalidArgumentError } from "commander";
import { UserError } from "../../common/errors.ts";
import type { Addon } from "../../kernels/addon.ts";
import type { AttentionSettings } from "../../worker/benchmarks/random-cache.ts";
import { DEMO_SHAPE, VARIANTS } from "../../worker/benchmarks/variants.ts";
import { checked, decimal, integer, listOf } from "../flags/values.ts";
import type { BuildRanks } from "../serve.ts";
import { formatTable } from "../text-layout.ts";
import { betweenDense } from "./between-dense.ts";
import { addKernelFlags, type KernelFlags, loadKernels } from "./kernel-flags.ts";
import { median } from "./rates.ts";

const CHUNK_ROWS = 512;
const SHAPES = { demo: DEMO_SHAPE, ...VARIANTS };
type ShapeName = keyof typeof SHAPES;

interface Choices {
  shapes: ShapeName[];
  blocks: number[];
  densities: number[];
}

const DEFAULTS: Choices = { shapes: ["demo", "GQA-4", "MLA"], blocks: [64, 128], densities: [1, 0.5, 0.25, 0.125] };
const BLOCKS = [16, 32, 64, 128, 256, 512];

const block = checked(integer(1), (value) => BLOCKS.includes(value), `some of ${BLOCKS.join(", ")}`);
const density = checked(decimal, (value) => value > 0 && value <= 1, "fractions above 0, up to 1");

function shape(text: string): ShapeName[] {
  const named = Object.keys(SHAPES).filter((name) => name.toLowerCase() === text.toLowerCase());
  if (named.length === 0) throw new InvalidArgumentError(`The shapes are ${Object.keys(SHAPES).join(", ")}.`);
  return named as ShapeName[];
}

async function timeShape(addon: Addon, shape: ShapeName, { blocks, densities }: Choices, settings: AttentionSettings) {
  const { ChunkBench } = await import("../../worker/benchmarks/blocks.ts");
  const sparsities = [false, true].flatMap((perQueryHead) =>
    blocks.flatMap((block) => densities.map((density) => ({ perQueryHead, block, density }))),
  );
  const bench = await ChunkBench.open(addon, SHAPES[shape], settings, CHUNK_ROWS, settings.runs * sparsities.length);
  try {
    const { runs } = await betweenDense(
      sparsities,
      settings.runs,
      (sparsity) => bench.sparse(sparsity),
      () => bench.dense(),
    );
    return sparsities.map(({ perQueryHead, block }, place) => ({
      shape,
      lists: perQueryHead ? "query head" : "cache head",
      block,
      density: runs[place][0].density,
      milliseconds: 1000 * median(runs[place].map(({ seconds }) => seconds)),
      dense_milliseconds: 1000 * median(runs[place].map(({ denseSeconds }) => denseSeconds)),
      time_share: median(runs[place].map(({ seconds, denseSeconds }) => seconds / denseSeconds)),
    }));
  } finally {
    bench.close();
  }
}

export type BlocksRow = Awaited<ReturnType<typeof timeShape>>[number];

function format(rows: BlocksRow[]): string {
  const percent = (share: number) => `${(100 * share).toFixed(1)}%`;
  const cells = rows.map((row) => [
    row.shape,
    row.lists,
    String(row.block),
    percent(row.density),
    row.milliseconds.toFixed(1),
    row.dense_milliseconds.toFixed(1),
    percent(row.time_share),
  ]);
  return formatTable(["Shape", "Lists per", "Block", "Density", "ms", "Dense, ms", "Of dense"], cells, 2);
}

export function blocksCommand(buildRanks: BuildRanks): Command {
  return addKernelFlags(new Command("blocks"))
    .description("time the CPU attention kernel over block lists of several densities, beside dense attention")
    .option(
      "--shapes <list>",
      `some of ${Object.keys(SHAPES).join(", ")}`,
      listOf(shape, DEFAULTS.shapes),
      DEFAULTS.shapes,
    )
    .option("--blocks <list>", "rows and entries in a block", listOf(block, DEFAULTS.blocks), DEFAULTS.blocks)
    .option("--densities <list>", "shares of dense's entries", listOf(density, DEFAULTS.densities), DEFAULTS.densities)
    .action(async (flags: KernelFlags & Choices) => {
      const { context, runs, threads } = flags;
      if (context % CHUNK_ROWS !== 0) throw new UserError(`--context ${context} must be a multiple of ${CHUNK_ROWS}`);
      const { addon, form } = await loadKernels(buildRanks);
      const settings = { context, runs, threads, form };
      const rows: BlocksRow[] = [];
      for (const shape of flags.shapes) {
        console.error(`Measuring ${shape}`);
        rows.push(...(await timeShape(addon, shape, flags, settings)));
      }
      const title = `${form} kernels, ${threads} threads, the last ${CHUNK_ROWS} of ${context} tokens`;
      console.log(flags.json ? JSON.stringify({ ...settings, rows }) : `${title}\n\n${format(rows)}`);
    });
}
