import { branchColumns, type Range, type Shard } from "./shard-plan.ts";

/** The part of one stored tensor that a rank loads. A vector is a single row. */
export interface WeightSlice {
  /** The Hugging Face name, to which other formats are mapped. */
  name: string;
  shape: number[];
  rows: Range;
  columns: Range;
}

export interface LinearSlices {
  weight: WeightSlice;
  bias?: WeightSlice;
}

export const whole = (count: number): Range => ({ start: 0, count });
export const scaled = ({ start, count }: Range, by: number): Range => ({ start: start * by, count: count * by });

export function vector(name: string, size: number, columns = whole(size)): WeightSlice {
  return { name, shape: [size], rows: whole(1), columns };
}

export function splitByOutputs(name: string, shape: [number, number], rows: Range, biased: boolean): LinearSlices {
  return {
    weight: { name: `${name}.weight`, shape, rows, columns: whole(shape[1]) },
    bias: biased ? vector(`${name}.bias`, shape[0], rows) : undefined,
  };
}

export function unsplit(name: string, shape: [number, number], biased: boolean): LinearSlices {
  return splitByOutputs(name, shape, whole(shape[0]), biased);
}

/** The last projection of a branch, of whose inputs the rank has computed `columns`. */
export function closingSlices(
  shard: Shard,
  name: string,
  shape: [number, number],
  columns: Range,
  biased: boolean,
): LinearSlices {
  if (shard.deterministic) return splitByOutputs(name, shape, branchColumns(shape[0], shard), biased);
  // The ranks' results are summed, so only the rank with the first columns adds the bias.
  return {
    weight: { name: `${name}.weight`, shape, rows: whole(shape[0]), columns },
    bias: biased && columns.start === 0 ? vector(`${name}.bias`, shape[0]) : undefined,
  };
}

export function listSlices(tree: object): WeightSlice[] {
  if ("shape" in tree) return [tree as WeightSlice];
  return Object.values(tree).flatMap((branch) => (branch && typeof branch === "object" ? listSlices(branch) : []));
}
