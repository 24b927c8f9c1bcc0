import type { Device, PoolType } from "../../../kernels/device.ts";
import type { ColumnRange, KeyPart, PageDirectory } from "../../../kernels/program.ts";
import { expectClose } from "../closeness.ts";
import { flatten } from "../flatten.ts";
import { Random, times } from "../random.ts";
import { StalePool } from "./attention-case.ts";
import { ALL_ENTRIES, directoryOf } from "./directory.ts";
import { Fenced } from "./fenced.ts";
import { storedIn } from "./formulas.ts";

export interface PromptShape {
  poolType: PoolType;
  rows: number;
  length: number;
  heads: number;
  /** A part is its count of lists, its first column, its count of columns and the entries in its pages. */
  parts: number[][];
}

interface Part {
  /** By list and entry. */
  entries: number[][][];
  /** By head and row. */
  queries: number[][][];
  columns: ColumnRange;
  pageEntries: number;
}

export interface PlacedPrompt {
  rows: number;
  directory: PageDirectory;
  keys: { keys: KeyPart[]; scale: number };
}

/** The keys of one sequence and the queries of its last rows. */
export class PromptCase {
  constructor(
    private readonly poolType: PoolType,
    private readonly parts: Part[],
    readonly scale: number,
  ) {}

  /** Each row is a step away from the one before, so that neighbours are alike. */
  static random({ poolType, rows, length, heads, parts }: PromptShape): PromptCase {
    const random = new Random(length);
    const walk = (count: number, width: number) => {
      let row = random.vector(width);
      return times(count, () => {
        row = random.vector(width, 0.5).map((step, column) => Math.fround(0.9 * row[column] + step));
        return row;
      });
    };
    const made = parts.map(([lists, start, count, pageEntries]) => ({
      entries: times(lists, () => walk(length, start + count + 2)),
      queries: times(heads, () => walk(rows, count)),
      columns: { start, count },
      pageEntries,
    }));
    return new PromptCase(poolType, made, 0.375);
  }

  /** With one list, and the queries by head. */
  static of(keys: number[][], queries: number[][][], scale = 1): PromptCase {
    const columns = { start: 0, count: keys[0].length };
    return new PromptCase("float32", [{ entries: [keys], queries, columns, pageEntries: 4 }], scale);
  }

  get heads(): number {
    return this.parts[0].queries.length;
  }

  queriesOf(head: number): number[][] {
    return this.joined(this.parts.map(({ queries }) => queries[head]));
  }

  keysOf(head: number): number[][] {
    const stored = this.parts.map(({ entries, columns: { start, count } }) =>
      entries[Math.floor((head * entries.length) / this.heads)].map((entry) =>
        storedIn(this.poolType, entry).slice(start, start + count),
      ),
    );
    return this.joined(stored);
  }

  /** What a rank has that holds only the last head, when the prompt is cut `dropped` rows before its end. */
  lastHeadBefore(dropped: number): PromptCase {
    const cut = (lists: number[][][]) => lists.slice(-1).map((rows) => rows.slice(0, rows.length - dropped));
    const parts = this.parts.map((part) => ({ ...part, entries: cut(part.entries), queries: cut(part.queries) }));
    return new PromptCase(this.poolType, parts, this.scale);
  }

  place(device: Device): PlacedPrompt {
    const rows = this.parts[0].queries[0].length;
    const pools = this.parts.map(
      ({ entries, pageEntries }) => new StalePool(device, this.poolType, pageEntries, entries, entries[0][0].length),
    );
    const lists = this.parts.flatMap(({ entries }, part) => entries.map((list) => pools[part].place(list)));
    const keys = this.parts.map(({ entries, queries, columns }, part) => ({
      cache: { pool: pools[part].pool, first: part * this.parts[0].entries.length, count: entries.length },
      queries: Fenced.of(device, this.joined(queries), this.heads).view,
      columns,
    }));
    const directory = directoryOf(device, [{ lists, windows: times(rows, () => ALL_ENTRIES) }]);
    return { rows, directory, keys: { keys, scale: this.scale } };
  }

  private joined(pieces: number[][][]): number[][] {
    return pieces[0].map((_, row) => flatten(pieces.map((rows) => rows[row])));
  }
}

/** Reads a target as [head][row][column]. */
export function readByHead(target: Fenced): number[][][] {
  const [rows, { heads, width }] = [target.read(), target.view];
  return times(heads, (head) => rows.map((row) => row.slice(head * width, (head + 1) * width)));
}

/** Minus infinity must be just that. */
export function expectEstimates(actual: number[][][], expected: number[][][], tolerance: number, label = ""): void {
  const finite = (heads: number[][][]) => flatten(flatten(heads)).map((value) => (value === -Infinity ? -1e9 : value));
  expectClose(finite(actual), finite(expected), tolerance, label);
}
