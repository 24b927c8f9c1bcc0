// The two estimates of how a tile of rows shares its attention among the tiles of entries.
import type { AnchorRule } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { Scored } from "../shared/block-attention.ts";
import type { Rows } from "../shared/rows.ts";
import type { Workbench } from "../shared/workbench.ts";

/** To be called once the operations have run. Its result gives the weights up to a tile's own, which add up to 1. */
export type TileWeights = () => (tile: number, head: number) => ArrayLike<number>;

/** DPXA's: the anchors of the queries against those of the keys. `name` is that of the memory which it takes. */
export function weighByAnchors(
  bench: Workbench,
  rows: Rows,
  { directory, attention }: Scored,
  rule: AnchorRule & { counted: boolean },
  runs: View,
  name = "tile weights",
): TileWeights {
  const { heads } = attention.output;
  const [rowTiles, tiles] = [rows.count, rows.position + rows.count].map((count) => Math.ceil(count / rule.segment));
  const target = bench.floats(name, rowTiles, heads * tiles).splitHeads(heads);
  bench.program.weighTiles(rows.count, directory, attention, rule, runs, target);
  return () => {
    const weights = bench.read(target, rowTiles * heads * tiles);
    return (tile, head) => {
      const first = ((tile - rows.position / rule.segment) * heads + head) * tiles;
      return weights.subarray(first, first + tile + 1);
    };
  };
}

/** XAttention's: a softmax over the antidiagonal sums of small cells. */
export function weighByCells(
  bench: Workbench,
  rows: Rows,
  { directory, attention }: Scored,
  block: number,
  size: number,
): TileWeights {
  const { heads } = attention.output;
  const [cellRows, cells] = [rows.count, rows.position + rows.count].map((count) => Math.ceil(count / size));
  const [perTile, rowTiles] = [block / size, Math.ceil(rows.count / block)];
  const scores = bench.floats("cell scores", cellRows, heads * cells).splitHeads(heads);
  const keys = { ...attention, scale: attention.scale / size };
  bench.program.scoreCells(rows.count, directory, keys, { size, antidiagonal: true, block: size }, scores);
  bench.program.softmax(cellRows, scores);
  const sums = bench.cleared("cell sums", rowTiles, heads * cells).splitHeads(heads);
  const rowsOf = (place: number) => Math.min(perTile, cellRows - place * perTile);
  for (let place = 0; place < rowTiles; place++) {
    bench.program.sumRows(rowsOf(place), scores.fromRow(place * perTile), sums.fromRow(place));
  }
  return () => {
    const byCell = bench.read(sums, rowTiles * heads * cells);
    return (tile, head) => {
      const place = tile - rows.position / block;
      const [first, share] = [(place * heads + head) * cells, 1 / rowsOf(place)];
      const weights = new Float64Array(tile + 1);
      for (let cell = Math.min(cells, (tile + 1) * perTile) - 1; cell >= 0; cell--) {
        weights[Math.floor(cell / perTile)] += share * byCell[first + cell];
      }
      return weights;
    };
  };
}
