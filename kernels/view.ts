/** Floats in device memory, indexed by [row][head][column]. Operations say how many rows they use. */
export class View {
  constructor(
    readonly buffer: number,
    readonly offset: number,
    readonly rowStride: number,
    readonly width: number,
    readonly heads = 1,
    readonly headStride = 0,
  ) {}

  /** The same columns of every head. */
  columns(start: number, count: number): View {
    return new View(this.buffer, this.offset + start, this.rowStride, count, this.heads, this.headStride);
  }

  headRange(start: number, count: number): View {
    return new View(
      this.buffer,
      this.offset + start * this.headStride,
      this.rowStride,
      this.width,
      count,
      this.headStride,
    );
  }

  head(index: number): View {
    return this.headRange(index, 1);
  }

  fromRow(row: number): View {
    return new View(
      this.buffer,
      this.offset + row * this.rowStride,
      this.rowStride,
      this.width,
      this.heads,
      this.headStride,
    );
  }

  /** Cuts a view with one head into equal heads. */
  splitHeads(heads: number): View {
    const width = this.width / heads;
    return new View(this.buffer, this.offset, this.rowStride, width, heads, width);
  }

  /** Shows a view with one head as that many copies of it. */
  repeatHeads(heads: number): View {
    return new View(this.buffer, this.offset, this.rowStride, this.width, heads, 0);
  }
}
