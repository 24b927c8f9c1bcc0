// The estimates of a prompt's attention, for one head. The queries belong to the last of the keys' positions.
import { times } from "../random.ts";
import { dot, largest, softmax, sum } from "./formulas.ts";

type Rows = number[][];

export const blocksOf = <T>(items: T[], size: number) =>
  times(Math.ceil(items.length / size), (block) => items.slice(block * size, (block + 1) * size));

export function cellScores(
  queries: Rows,
  keys: Rows,
  scale: number,
  { size, antidiagonal, block }: { size: number; antidiagonal: boolean; block: number },
): Rows {
  const first = keys.length - queries.length;
  const keyCells = blocksOf(keys, size);
  return blocksOf(queries, size).map((rows, i) =>
    keyCells.map((entries, j) => {
      if (Math.floor((j * size) / block) > Math.floor((first + i * size) / block)) return -Infinity;
      const logits = rows.map((query, x) => {
        const key = entries[antidiagonal ? size - 1 - x : x];
        return key ? scale * dot(query, key) : 0;
      });
      return sum(logits);
    }),
  );
}

export function anchorRuns(rows: Rows, segment: number, cosine: number, forced = 0): number[] {
  const runs = rows.map(() => 0);
  let anchor = 0;
  for (const [at, row] of rows.entries()) {
    const norms = Math.sqrt(dot(row, row) * dot(rows[anchor], rows[anchor]));
    if (at % segment === 0 || at < forced || norms === 0 || dot(row, rows[anchor]) / norms < cosine) anchor = at;
    runs[anchor]++;
  }
  return runs;
}

export function tileWeights(
  queries: Rows,
  keys: Rows,
  scale: number,
  { segment, cosine, counted }: { segment: number; cosine: number; counted: boolean },
  keyRuns: number[],
): Rows {
  const first = keys.length - queries.length;
  const weightOf = (run: number) => (counted ? run : Math.sign(run));
  return blocksOf(queries, segment).map((rows, tile) => {
    const shares = anchorRuns(rows, segment, cosine).map(weightOf);
    const byRow = rows.map((query, row) => {
      const logits = keys.map((key, entry) =>
        entry > first + tile * segment + row ? -Infinity : scale * dot(query, key) + Math.log(weightOf(keyRuns[entry])),
      );
      return blocksOf(softmax(logits), segment).map(sum);
    });
    return byRow[0].map((_, column) => sum(byRow.map((row, at) => row[column] * shares[at])) / sum(shares));
  });
}

function roundToEven(value: number): number {
  const nearest = Math.round(value);
  return nearest - value === 0.5 && nearest % 2 !== 0 ? nearest - 1 : nearest;
}

/** In float32 at every step, since one flipped rounding moves an estimate by a whole level. */
function quantized(rows: Rows, bits: number) {
  const { fround } = Math;
  const total = (column: number) => rows.reduce((earlier, row) => fround(earlier + row[column]), 0);
  const mean = rows[0].map((_, column) => fround(total(column) / rows.length));
  const coded = rows.map((row) => {
    const centred = row.map((value, column) => fround(value - mean[column]));
    const scale = fround(largest(centred.map(Math.abs)) / (2 ** (bits - 1) - 1));
    return { centred, scale, codes: centred.map((value) => (scale === 0 ? 0 : roundToEven(fround(value / scale)))) };
  });
  return { mean, coded };
}

export function blockMargins(
  queries: Rows,
  keys: Rows,
  scale: number,
  { rowBlock, keyBlock, bits, local }: { rowBlock: number; keyBlock: number; bits: number; local: number },
  cutoffs: number[],
): Rows {
  const first = keys.length - queries.length;
  const keyBlocks = blocksOf(keys, keyBlock).map((block) => quantized(block, bits));
  return blocksOf(queries, rowBlock).map((rows, i) => {
    const q = quantized(rows, bits);
    return keyBlocks.map((k, j) => {
      if (j === 0 || (j + 1) * keyBlock > first + (i + 1) * rowBlock - local) return -Infinity;
      const keyTerms = k.coded.map(({ centred }) => dot(q.mean, centred));
      const margins = q.coded.map((query, row) => {
        const products = k.coded.map((key, at) => query.scale * key.scale * dot(query.codes, key.codes) + keyTerms[at]);
        return scale * (largest(products) + dot(rows[row], k.mean)) - cutoffs[i * rowBlock + row];
      });
      return largest(margins);
    });
  });
}
