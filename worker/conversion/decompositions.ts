import { EigenvalueDecomposition, Matrix, SingularValueDecomposition } from "ml-matrix";
import { Dense } from "./dense.ts";

/** Eigenvalues are raised to this share of the largest before anything is divided by them. */
const WEAKEST_SHARE = 1e-4;

const toDoubles = ({ rows, columns, values }: Dense) => Matrix.from1DArray(rows, columns, values);
const fromDoubles = (matrix: Matrix) => Dense.of(matrix.rows, matrix.columns, (row, column) => matrix.get(row, column));

export interface Spectrum {
  /** Largest first. */
  values: number[];
  /** One to a row. */
  vectors: Dense;
}

export function spectrumOf(symmetric: Dense): Spectrum {
  const size = symmetric.rows;
  if (size === 0) return { values: [], vectors: symmetric };
  const { realEigenvalues, eigenvectorMatrix } = new EigenvalueDecomposition(toDoubles(symmetric), {
    assumeSymmetric: true,
  });
  const order = [...realEigenvalues.keys()].sort((first, second) => realEigenvalues[second] - realEigenvalues[first]);
  return {
    values: order.map((index) => realEigenvalues[index]),
    vectors: Dense.of(size, size, (row, column) => eigenvectorMatrix.get(column, order[row])),
  };
}

/** Square roots that are safe to divide by. */
export function flooredRoots(squares: readonly number[]): number[] {
  const floor = Math.max(...squares) * WEAKEST_SHARE;
  return squares.map((square) => (floor > 0 ? Math.sqrt(Math.max(square, floor)) : 1));
}

/** `into` × `back`ᵀ is the identity. */
export interface Basis {
  into: Dense;
  back: Dense;
}

/** Coordinates in which the squared length of x is xᵀ × metric × x. */
export function basisOfMetric(metric: Dense): Basis {
  const { values, vectors } = spectrumOf(metric);
  const roots = flooredRoots(values);
  return { into: vectors.scaleRows(roots), back: vectors.scaleRows(roots.map((root) => 1 / root)) };
}

/** The orthogonal matrix nearest to a square one. */
export function nearestOrthogonal(square: Dense): Dense {
  const { leftSingularVectors, rightSingularVectors } = new SingularValueDecomposition(toDoubles(square));
  return fromDoubles(leftSingularVectors.mmul(rightSingularVectors.transpose()));
}
