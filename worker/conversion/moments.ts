import type { Arithmetic } from "./arithmetic.ts";
import { Dense } from "./dense.ts";

/** What calibration saw of one layer's input x, and so of anything that is projected from it. */
export class Moments {
  /** `second` is the mean of x xᵀ, with a 1 after each x to meet a projection's bias. */
  constructor(
    readonly arithmetic: Arithmetic,
    private readonly second: Dense,
  ) {}

  /** The mean of y yᵀ for each projection's output y. The projections are of one size. */
  async ofEach(projections: readonly Dense[]): Promise<Dense[]> {
    const halfway = (await this.arithmetic.dots(Dense.stack(projections), this.second)).split(projections.length);
    return Promise.all(projections.map((projection, index) => this.arithmetic.dots(halfway[index], projection)));
  }

  /** The same for all their outputs end to end. */
  async ofAll(projections: readonly Dense[]): Promise<Dense> {
    return (await this.ofEach([Dense.stack(projections)]))[0];
  }

  /** The mean output as one row, and the projection with that taken off its bias. */
  async centre(projection: Dense): Promise<{ mean: Dense; centred: Dense }> {
    const { rows, columns } = projection;
    const mean = await this.arithmetic.dots(this.second.rowRange(columns - 1, 1), projection);
    const centred = new Dense(rows, columns, projection.values.slice());
    for (let row = 0; row < rows; row++) centred.values[(row + 1) * columns - 1] -= mean.values[row];
    return { mean, centred };
  }
}
