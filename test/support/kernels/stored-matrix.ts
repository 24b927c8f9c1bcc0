// Matrices tiled from the blocks of stored-blocks.json, whose values come from the gguf package.

import { readFileSync } from "node:fs";
import type { Device, Matrix } from "../../../kernels/device.ts";
import { flatten } from "../flatten.ts";
import { type Random, times } from "../random.ts";
import { dot, largest, sum, toBfloat } from "./formulas.ts";

type Kind = "random" | "extreme";

export interface Block {
  stored: Buffer;
  values: number[];
}

const fixture: Record<string, Record<Kind, Record<keyof Block, string>[]>> = JSON.parse(
  readFileSync(new URL("../../fixtures/stored-blocks.json", import.meta.url), "utf8"),
);

export const weightTypes = Object.keys(fixture);

export function blocksOf(type: string, kind: Kind): Block[] {
  return fixture[type][kind].map(({ stored, values }) => ({
    stored: Buffer.from(stored, "base64"),
    values: [...new Float32Array(Uint8Array.from(Buffer.from(values, "base64")).buffer)],
  }));
}

export class StoredMatrix {
  /** Whole blocks, row after row. */
  readonly stored: Buffer;
  readonly values: number[][];

  /** The matrix is `columns` wide, and leaves out the first `skipped` values of each row of blocks. */
  constructor(
    readonly type: string,
    blockRows: Block[][],
    readonly columns: number,
    readonly skipped = 0,
  ) {
    this.stored = Buffer.concat(flatten(blockRows).map(({ stored }) => stored));
    this.values = blockRows.map((row) => flatten(row.map(({ values }) => values)).slice(skipped, skipped + columns));
  }

  /** `start` is the matrix's first column in a wider one. */
  static random(random: Random, type: string, rows: number, columns: number, start = 0): StoredMatrix {
    const blocks = blocksOf(type, "random");
    const blockValues = blocks[0].values.length;
    const skipped = start % blockValues;
    const blockRows = times(rows, () => times(Math.ceil((skipped + columns) / blockValues), () => random.pick(blocks)));
    return new StoredMatrix(type, blockRows, columns, skipped);
  }

  /** Inputs that survive rounding to bfloat16, or to bytes with a scale for each 32 stored columns. */
  losslessInputs(random: Random, tokens: number): number[][] {
    return times(tokens, () => {
      let unit = 1;
      return times(this.columns, (column) => {
        if (column > 0 && (this.skipped + column) % 32 > 0) return unit * random.integer(-127, 127);
        unit = 2 ** random.integer(-8, -5);
        return unit * random.pick([-127, 127]);
      });
    });
  }

  /** For each output of each input: what float32 sums may lose and, unless exact, weights rounded to bfloat16. */
  tolerances(inputs: number[][], exact: boolean): number[] {
    const largestWeight = largest(this.values.map((weights) => largest(weights.map(Math.abs))));
    const roundings = this.values.map((weights) =>
      weights.map((weight) => (exact || toBfloat(weight) === weight ? 0 : 2 ** -8 * Math.abs(weight))),
    );
    return inputs.flatMap((input) => {
      const sizes = input.map(Math.abs);
      const summing = 5e-6 * largestWeight * sum(sizes);
      return roundings.map((rounding) => summing + dot(sizes, rounding));
    });
  }

  /** Fills the later rows first, so that the two fills meet inside a tile. */
  load(device: Device): Matrix {
    const rows = this.values.length;
    const rowBytes = this.stored.length / rows;
    const matrix = device.matrix(this.type, rows, this.columns, this.skipped);
    const cut = Math.floor(rows / 3);
    device.fillMatrix(matrix, cut, rows - cut, this.stored.subarray(cut * rowBytes), rowBytes);
    if (cut > 0) device.fillMatrix(matrix, 0, cut, this.stored, rowBytes);
    return matrix;
  }
}
