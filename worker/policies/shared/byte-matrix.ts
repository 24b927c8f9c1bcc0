import type { ByteMatrix } from "../../../common/policies/artifacts/format.ts";
import type { Matrix } from "../../../kernels/device.ts";
import type { LoadContext } from "../../models/context.ts";

/** Puts an artifact's matrix on the device. `gains` multiply its columns, and repeat if they are fewer. */
export function loadByteMatrix({ weights }: LoadContext, { scales, bytes }: ByteMatrix, gains = [1]): Matrix {
  const values = new Int8Array(Buffer.from(bytes, "base64"));
  const columns = values.length / scales.length;
  const valueAt = (row: number, column: number) =>
    values[row * columns + column] * scales[row] * gains[column % gains.length];
  return weights.computed(scales.length, columns, valueAt);
}
