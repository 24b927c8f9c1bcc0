// The shapes of attention that the kernel is timed on.
import type { ColumnRange } from "../../kernels/program.ts";

export interface Variant {
  queryHeads: number;
  planes: { heads: number; width: number }[];
  keys: { plane: number; columns: ColumnRange }[];
  value: ColumnRange;
}

const range = (start: number, count: number): ColumnRange => ({ start, count });
const ROTARY_PLANE = { heads: 1, width: 64 };
const ROTARY_KEY = { plane: 1, columns: range(0, 64) };

/** The 1.47B shapes of "Hardware-Efficient Attention for Fast Decoding": 16 query heads of 128, on one rank. */
export const VARIANTS = {
  "GQA-4": {
    queryHeads: 16,
    planes: [{ heads: 4, width: 256 }],
    keys: [{ plane: 0, columns: range(0, 128) }],
    value: range(128, 128),
  },
  "GTA-4": {
    queryHeads: 16,
    planes: [{ heads: 4, width: 128 }, ROTARY_PLANE],
    keys: [{ plane: 0, columns: range(0, 64) }, ROTARY_KEY],
    value: range(0, 128),
  },
  "GLA-2": {
    queryHeads: 16,
    planes: [{ heads: 2, width: 256 }, ROTARY_PLANE],
    keys: [{ plane: 0, columns: range(0, 256) }, ROTARY_KEY],
    value: range(0, 256),
  },
  MLA: {
    queryHeads: 16,
    planes: [{ heads: 1, width: 576 }],
    keys: [
      { plane: 0, columns: range(0, 512) },
      { plane: 0, columns: range(512, 64) },
    ],
    value: range(0, 512),
  },
} satisfies Record<string, Variant>;

export const DEMO_SHAPE: Variant = {
  queryHeads: 9,
  planes: [{ heads: 3, width: 128 }],
  keys: [{ plane: 0, columns: range(0, 64) }],
  value: range(64, 64),
};

export const keyWidthOf = ({ keys }: Variant) => keys.reduce((sum, { columns }) => sum + columns.count, 0);
