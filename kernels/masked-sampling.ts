import type { Device } from "./device.ts";
import type { FloatBuffer } from "./float-buffer.ts";
import type { IntBuffer } from "./int-buffer.ts";
import type { Program } from "./program.ts";
import { type SampledToken, SamplingBatch } from "./sampling.ts";
import { View } from "./view.ts";

/** Finite, as `sample` demands, yet so low that no bias, penalty or temperature leaves the token any weight. */
const FORBIDDEN = -1e20;
const BITS = 8;

/**
 * A sampling batch whose draws may be limited to sets of tokens. Each byte of a set picks a row of biases from a table, so
 * the device expands it with `gatherRows`. Log-probabilities stay the model's own: they come from a second look at the logits.
 */
export class MaskedSampling extends SamplingBatch {
  private readonly biasesOfByte: View;
  private readonly bytes: IntBuffer;
  private byteCount = 0;
  /** Where in `bytes` a row's set starts. */
  private readonly masks = new Map<number, number>();
  private readonly masked: FloatBuffer;
  private readonly scores: SamplingBatch;
  /** By row, for the masked draws that want log-probabilities. */
  private readonly topCounts = new Map<number, number>();
  private readonly scored = new Map<number, SampledToken | undefined>();

  constructor(device: Device) {
    super(device);
    const biases = Float32Array.from({ length: 256 * BITS }, (_, at) => (((at >> 3) >> (at & 7)) & 1 ? 0 : FORBIDDEN));
    this.biasesOfByte = device.floats(256, BITS);
    device.write(this.biasesOfByte, biases);
    this.bytes = device.ints();
    this.masked = device.floatBuffer();
    this.scores = new SamplingBatch(device);
  }

  override clear(): void {
    super.clear();
    this.byteCount = 0;
    for (const byRow of [this.masks, this.topCounts, this.scored]) byRow.clear();
  }

  /** For the last draw. Token t is bit t % 8 of byte t / 8, and at least one is set. */
  restrict(allowed: Uint8Array): void {
    const { row, topCount } = this.dropLastLogprobs();
    if (topCount >= 0) this.topCounts.set(row, topCount);
    this.masks.set(row, this.byteCount);
    this.bytes.reserve(this.byteCount + allowed.length);
    this.bytes.ints.set(allowed, this.byteCount);
    this.byteCount += allowed.length;
  }

  override upload(): void {
    super.upload();
    if (this.byteCount > 0) this.bytes.upload(this.byteCount);
  }

  /** In place of `program.sample`. Of a program's calls, the first must have the most rows. */
  record(program: Program, rows: number, logits: View, firstRow: number): void {
    const { masks, topCounts } = this;
    if (masks.size === 0) {
      program.sample(rows, logits, firstRow, this);
      return;
    }
    const rowBytes = Math.ceil(logits.width / BITS);
    const masked = this.masked.view(rows, BITS * rowBytes).columns(0, logits.width);
    for (let row = 0, count = 1; row < rows; row += count, count = 1) {
      const firstByte = masks.get(firstRow + row);
      while (row + count < rows && masks.has(firstRow + row + count) === (firstByte !== undefined)) count++;
      const [source, target] = [logits.fromRow(row), masked.fromRow(row)];
      if (firstByte === undefined) {
        program.copy(count, source, target);
        continue;
      }
      const groups = new View(target.buffer, target.offset, BITS, BITS);
      program.gatherRows(count * rowBytes, this.biasesOfByte, 256, this.bytes, firstByte, groups);
      program.add(count, source, target);
    }
    program.sample(rows, masked, firstRow, this);
    const toScore = [...topCounts.keys()].filter((row) => row >= firstRow && row < firstRow + rows);
    if (toScore.length > 0)
      this.score(program, logits.fromRow(toScore[0] - firstRow), toScore[0], toScore[toScore.length - 1] + 1);
  }

  override result(row: number): SampledToken | undefined {
    return this.scored.has(row) ? this.scored.get(row) : super.result(row);
  }

  /** Scores the tokens that were drawn for these rows, before the next pass overwrites their logits. */
  private score(program: Program, logits: View, first: number, end: number): void {
    const { scores, topCounts } = this;
    program.pause(async () => {
      this.download();
      scores.clear();
      for (let row = first; row < end; row++) scores.addScore(super.result(row)?.token ?? 0, topCounts.get(row) ?? -1);
      scores.upload();
      program.sample(end - first, logits, 0, scores);
    });
    program.pause(async () => {
      scores.download();
      for (let row = first; row < end; row++) if (topCounts.has(row)) this.scored.set(row, scores.result(row - first));
    });
  }
}
