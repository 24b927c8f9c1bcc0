import type { Attention, PageDirectory } from "./cache-program.ts";
import { SparseProgram } from "./sparse-program.ts";
import type { View } from "./view.ts";

/** A query is its parts end to end, and so is a key. */
type Keys = Pick<Attention, "keys" | "scale">;

export interface Cells {
  /** Rows and entries in a cell. */
  size: number;
  /** Row x of a cell meets its entry x, or else its entry size - 1 - x. */
  antidiagonal: boolean;
  /** A multiple of the size. A cell in a later block of entries than its rows' own is minus infinity. */
  block: number;
}

export interface AnchorRule {
  /** The first of each so many is an anchor. */
  segment: number;
  /** Any other is one if its cosine with the latest anchor is below this, or if either of the two is zero. */
  cosine: number;
}

export interface Screening {
  /** Rows in a block, and entries in one. */
  rowBlock: number;
  keyBlock: number;
  /** From 2 to 8. */
  bits: number;
  /** One column per head, for each row. */
  cutoffs: View;
  /** One row with one column per head. A block's result may be any of its margins that reaches this. */
  enough: View;
  /** Key block 0 is not screened, nor those within this many entries of a whole row block's end. At least `rowBlock`. */
  local: number;
}

/**
 * Cheap estimates of where a prompt's attention lies. Each takes a directory of one sequence from row 0, whose lists are of
 * one length, and whose rows are the last of its entries and begin on a block. A target has a column for each cell, block or
 * tile of the entries, the last of which may be short. Any further columns are left alone, and entries that the last row
 * does not see yet count as absent. Outside the exact mode, `scoreCells` and `weighTiles` may round the operands of
 * their logits to bfloat16.
 */
export class PrefillProgram extends SparseProgram {
  /**
   * For each cell of rows and of entries, the sum of the scaled logits along one of its diagonals, with no causal mask.
   * Rows and entries that do not exist add nothing. The target has a row for each cell of rows.
   */
  scoreCells(rows: number, directory: PageDirectory, keys: Keys, cells: Cells, target: View): void {
    this.prompt("scoreCells", rows, directory, keys);
    this.int(cells.size)
      .int(cells.antidiagonal ? 1 : 0)
      .int(cells.block)
      .view(target);
  }

  /**
   * Scans the keys of each cache head, in float32. The target has one row, with a head for each list of the first part and a
   * column for each entry: the length of the run that an anchor begins, and 0 for any other. The first `forced` entries are anchors.
   * Only columns from `first` on are written, which is a multiple of the segment.
   */
  findAnchors(
    rows: number,
    directory: PageDirectory,
    keys: Keys,
    rule: AnchorRule & { forced: number; first: number },
    runs: View,
  ): void {
    this.prompt("findAnchors", rows, directory, keys).int(rule.segment).real(rule.cosine);
    this.int(rule.forced).int(rule.first).view(runs);
  }

  /**
   * Where the anchors of each tile of a head's queries attend among the anchors of the keys, which `findAnchors` left in
   * `runs`. A tile is the rule's segment. Each row is a causal softmax; its weights are summed by tile of entries, and the rows are
   * averaged. With `counted`, a key's logit gains the logarithm of its run, and a row weighs as much as its own.
   * The target has a row for each tile of rows, and zeros after its own tile.
   */
  weighTiles(
    rows: number,
    directory: PageDirectory,
    keys: Keys,
    rule: AnchorRule & { counted: boolean },
    runs: View,
    target: View,
  ): void {
    this.prompt("weighTiles", rows, directory, keys).int(rule.segment).real(rule.cosine);
    this.int(rule.counted ? 1 : 0)
      .view(runs)
      .view(target);
  }

  /**
   * Estimates every logit from low-bit integers. Queries are centred on their block's mean and keys on theirs, each is rounded
   * (ties to even) with one scale, and the means' terms are added in float32. A margin is an estimate less its row's cutoff. The target
   * has a row for each block of rows, with each key block's largest margin, or minus infinity if it is not screened.
   */
  screenBlocks(rows: number, directory: PageDirectory, keys: Keys, screening: Screening, target: View): void {
    const { rowBlock, keyBlock, bits, local, cutoffs, enough } = screening;
    this.prompt("screenBlocks", rows, directory, keys).int(rowBlock).int(keyBlock).int(bits);
    this.int(local).view(cutoffs).view(enough).view(target);
  }

  private prompt(name: string, rows: number, directory: PageDirectory, { keys, scale }: Keys): this {
    return this.operation(name, rows).directory(directory).real(scale).keyParts(keys);
  }
}
