import { type FileHandle, open } from "node:fs/promises";
import { Float16Array } from "@petamoriken/float16";
import type { StoredTensor, TensorType } from "../../common/checkpoint/tensor.ts";
import { toBfloat16 } from "../../common/checkpoint/values.ts";
import { UserError } from "../../common/errors.ts";
import { bytesOf } from "./arithmetic.ts";
import type { Dense } from "./dense.ts";

export type FloatType = Extract<TensorType, "F32" | "F16" | "BF16">;

/** Room for the longest entry of the header. A multiple of 8, which keeps the data aligned. */
const HEADER_BYTES_PER_TENSOR = 192;
/** The least magnitudes that round to infinity. */
const LIMITS = { F32: Number.POSITIVE_INFINITY, F16: 65_520, BF16: 2 ** 128 - 2 ** 119 };

function encode(name: string, type: FloatType, values: Float32Array): Uint8Array {
  const limit = LIMITS[type];
  for (let at = 0; at < values.length; at++) {
    if (Math.abs(values[at]) < limit) continue;
    const remedy = Number.isFinite(values[at]) ? "Use --out-dtype float32" : "The model's weights are damaged";
    throw new UserError(`tensor ${name} holds ${values[at]}, which cannot be stored as ${type}. ${remedy}`);
  }
  if (type === "F16") return new Uint8Array(new Float16Array(values).buffer);
  return bytesOf(type === "BF16" ? toBfloat16(values) : values);
}

/** Writes tensors as they come, behind room for the header, which is filled in last. */
export class SafetensorsWriter {
  readonly tensors = new Map<string, StoredTensor>();
  private readonly header: Record<string, object> = { __metadata__: { format: "pt" } };
  private end: number;

  private constructor(
    private readonly path: string,
    private readonly file: FileHandle,
    private readonly dataStart: number,
  ) {
    this.end = dataStart;
  }

  /** Makes a file of what `fill` adds, which is at most `mostTensors`. Returns where each tensor lies. */
  static async write(path: string, mostTensors: number, fill: (writer: SafetensorsWriter) => Promise<void>) {
    const file = await open(path, "w");
    try {
      const writer = new SafetensorsWriter(path, file, (mostTensors + 1) * HEADER_BYTES_PER_TENSOR);
      await fill(writer);
      await writer.writeHeader();
      return writer.tensors;
    } finally {
      await file.close();
    }
  }

  /** Each part is values to round to `type`, or bytes that are of it already. */
  async add(
    name: string,
    type: FloatType,
    shape: number[],
    parts: Iterable<Dense> | AsyncIterable<Dense | Uint8Array>,
  ): Promise<void> {
    const offset = this.end;
    for await (const part of parts) {
      const bytes = part instanceof Uint8Array ? part : encode(name, type, part.values);
      await this.writeAt(this.end, bytes);
      this.end += bytes.length;
    }
    this.header[name] = { dtype: type, shape, data_offsets: [offset - this.dataStart, this.end - this.dataStart] };
    this.tensors.set(name, { type, shape, file: this.path, offset });
  }

  private async writeHeader(): Promise<void> {
    const json = Buffer.from(JSON.stringify(this.header));
    // The format lets a header end in spaces. `set` throws if it does not fit.
    const bytes = Buffer.alloc(this.dataStart, " ");
    bytes.writeBigUInt64LE(BigInt(this.dataStart - 8));
    bytes.set(json, 8);
    await this.writeAt(0, bytes);
  }

  private async writeAt(position: number, bytes: Uint8Array): Promise<void> {
    for (let done = 0; done < bytes.length; ) {
      done += (await this.file.write(bytes, done, bytes.length - done, position + done)).bytesWritten;
    }
  }
}
