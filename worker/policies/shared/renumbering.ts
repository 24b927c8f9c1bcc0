import { rotarySize } from "../../../common/model/config.ts";
import type { View } from "../../../kernels/view.ts";
import type { LoadContext } from "../../models/context.ts";
import type { Rewrite } from "./cache-editor.ts";
import type { Unit } from "./units.ts";
import type { Workbench } from "./workbench.ts";

/** Row n is the rotary table that takes a key n positions back. */
function turnsBack(frequencies: readonly number[], rows: number): Float32Array {
  const pairs = frequencies.length;
  return new Float32Array(2 * pairs * rows).map((_, place) => {
    const angle = -Math.floor(place / (2 * pairs)) * frequencies[place % pairs];
    return place % (2 * pairs) < pairs ? Math.cos(angle) : Math.sin(angle);
  });
}

/** For a cache whose positions are its places: turns each kept key back by as many places as it moves. */
export function renumbering({ config, cache }: LoadContext) {
  const tables = new Map<string, { view: View; rows: number }>();
  const tableFor = (bench: Workbench, frequencies: readonly number[], farthest: number) => {
    const name = `turns ${frequencies}`;
    const known = tables.get(name);
    if (known && known.rows > farthest) return known;
    const rows = 2 * (farthest + 1);
    const table = { view: bench.upload(name, turnsBack(frequencies, rows), 2 * frequencies.length), rows };
    tables.set(name, table);
    return table;
  };

  return (bench: Workbench, { layer, index }: Unit, entries: Int32Array): Rewrite =>
    (list, moving) => {
      const { attention } = config.layers[layer];
      const { frequencies, pairing } = attention.rope;
      const width = rotarySize(attention);
      const rotated = cache.layers[layer].reader?.keys.at(-1);
      if (!rotated || !width || list < rotated.cache.first || list >= rotated.cache.first + rotated.cache.count) return;
      const moves = entries.map((entry, place) => entry - place);
      const table = tableFor(bench, frequencies[index] ?? frequencies[0], moves[moves.length - 1]);
      const turns = bench.floats("turns", moves.length, width);
      bench.program.gatherRows(moves.length, table.view, table.rows, bench.words, bench.push(moves), turns);
      const { start, count } = rotated.columns;
      bench.program.rotate(
        moves.length,
        turns,
        pairing === "interleaved",
        moving.columns(start, count).splitHeads(count / width),
      );
    };
}
