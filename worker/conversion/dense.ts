/** A float32 matrix in host memory, row after row. Nothing here changes one that it is given. */
export class Dense {
  constructor(
    readonly rows: number,
    readonly columns: number,
    readonly values: Float32Array = new Float32Array(rows * columns),
  ) {}

  static of(rows: number, columns: number, entry: (row: number, column: number) => number): Dense {
    const matrix = new Dense(rows, columns);
    for (let row = 0; row < rows; row++) {
      for (let column = 0; column < columns; column++) matrix.values[row * columns + column] = entry(row, column);
    }
    return matrix;
  }

  static identity(size: number): Dense {
    return Dense.of(size, size, (row, column) => Number(row === column));
  }

  /** One below the other. */
  static stack(parts: readonly Dense[]): Dense {
    const rows = parts.reduce((total, part) => total + part.rows, 0);
    const matrix = new Dense(rows, parts[0].columns);
    let filled = 0;
    for (const { values } of parts) {
      matrix.values.set(values, filled);
      filled += values.length;
    }
    return matrix;
  }

  static sum(terms: readonly Dense[], weights: readonly number[] = terms.map(() => 1)): Dense {
    const total = new Dense(terms[0].rows, terms[0].columns);
    for (const [term, { values }] of terms.entries()) {
      const weight = weights[term];
      if (weight !== 0) for (let at = 0; at < values.length; at++) total.values[at] += weight * values[at];
    }
    return total;
  }

  at(row: number, column: number): number {
    return this.values[row * this.columns + column];
  }

  rowRange(start: number, count: number): Dense {
    return new Dense(count, this.columns, this.values.subarray(start * this.columns, (start + count) * this.columns));
  }

  columnRange(start: number, count: number): Dense {
    const part = new Dense(this.rows, count);
    for (let row = 0; row < this.rows; row++) {
      const first = row * this.columns + start;
      part.values.set(this.values.subarray(first, first + count), row * count);
    }
    return part;
  }

  pickRows(rows: readonly number[]): Dense {
    return Dense.stack([this.rowRange(0, 0), ...rows.map((row) => this.rowRange(row, 1))]);
  }

  /** Into equal blocks of rows. */
  split(parts: number): Dense[] {
    const count = this.rows / parts;
    return Array.from({ length: parts }, (_, part) => this.rowRange(part * count, count));
  }

  scaleRows(factors: readonly number[]): Dense {
    return Dense.of(this.rows, this.columns, (row, column) => factors[row] * this.at(row, column));
  }

  transposed(): Dense {
    const { rows, columns, values } = this;
    const result = new Float32Array(values.length);
    // In bands, so that each line of memory is fetched once.
    for (let band = 0; band < rows; band += 16) {
      const end = Math.min(band + 16, rows);
      for (let column = 0; column < columns; column++) {
        for (let row = band; row < end; row++) result[column * rows + row] = values[row * columns + column];
      }
    }
    return new Dense(columns, rows, result);
  }
}

/** Equal runs of neighbours, as query heads share a cache head. */
export function inGroups<T>(items: readonly T[], groups: number): T[][] {
  const size = items.length / groups;
  return Array.from({ length: groups }, (_, group) => items.slice(group * size, (group + 1) * size));
}
