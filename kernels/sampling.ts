import type { Device } from "./device.ts";
import type { IntBuffer } from "./int-buffer.ts";

export interface DrawSettings {
  temperature: number;
  topK: number;
  topP: number;
  minP: number;
  repetitionPenalty: number;
}

export interface SampledToken {
  token: number;
  logprob: number;
  topTokens: number[];
  topLogprobs: number[];
}

// The sizes of the records in core/operations.h.
const ROW_WORDS = 10;
const ADJUSTMENT_WORDS = 4;
const RESULT_WORDS = 2 * (1 + 20);

const GREEDY: DrawSettings = { temperature: 0, topK: 0, topP: 1, minP: 0, repetitionPenalty: 1 };

/** What the `sample` operation should do with each row of logits, and what came of it. */
export class SamplingBatch {
  readonly rows: IntBuffer;
  readonly adjustments: IntBuffer;
  readonly results: IntBuffer;
  private rowCount = 0;
  private adjustmentCount = 0;

  constructor(device: Device) {
    this.rows = device.ints();
    this.adjustments = device.ints();
    this.results = device.ints();
  }

  clear(): void {
    this.rowCount = 0;
    this.adjustmentCount = 0;
  }

  addScore(token: number, topCount: number): void {
    this.addRow(token, topCount, GREEDY, 0);
  }

  /** `uniform` is in [0, 1). Without `topCount`, no log-probability is computed. */
  addDraw(settings: DrawSettings, uniform: number, topCount: number | undefined): void {
    this.addRow(-1, topCount ?? -1, settings, uniform);
  }

  /** For the last draw: adds `bias` to a logit, applies the repetition penalty if `repeated`, subtracts `penalty`. */
  adjust(token: number, bias: number, repeated: boolean, penalty: number): void {
    const at = ADJUSTMENT_WORDS * this.adjustmentCount++;
    this.adjustments.reserve(at + ADJUSTMENT_WORDS);
    const { ints, floats } = this.adjustments;
    ints[at] = token;
    ints[at + 1] = Number(repeated);
    floats[at + 2] = bias;
    floats[at + 3] = penalty;
    this.rows.ints[ROW_WORDS * this.rowCount - 1]++;
  }

  upload(): void {
    this.results.reserve(RESULT_WORDS * this.rowCount);
    this.rows.upload(ROW_WORDS * this.rowCount);
    this.adjustments.upload(ADJUSTMENT_WORDS * this.adjustmentCount);
  }

  download(): void {
    this.results.download(RESULT_WORDS * this.rowCount);
  }

  /** Undefined if the row's logits were not finite. */
  result(row: number): SampledToken | undefined {
    const { ints, floats } = this.results;
    const at = RESULT_WORDS * row;
    if (ints[at] < 0) return undefined;
    const sampled: SampledToken = { token: ints[at], logprob: floats[at + 1], topTokens: [], topLogprobs: [] };
    for (let rank = 1; rank <= this.rows.ints[ROW_WORDS * row + 1]; rank++) {
      sampled.topTokens.push(ints[at + 2 * rank]);
      sampled.topLogprobs.push(floats[at + 2 * rank + 1]);
    }
    return sampled;
  }

  /** The last row computes no log-probabilities after all. Returns what it had asked for. */
  protected dropLastLogprobs(): { row: number; topCount: number } {
    const row = this.rowCount - 1;
    const topCount = this.rows.ints[ROW_WORDS * row + 1];
    this.rows.ints[ROW_WORDS * row + 1] = -1;
    return { row, topCount };
  }

  private addRow(target: number, topCount: number, settings: DrawSettings, uniform: number): void {
    const at = ROW_WORDS * this.rowCount++;
    this.rows.reserve(at + ROW_WORDS);
    const { ints, floats } = this.rows;
    ints[at] = target;
    ints[at + 1] = topCount;
    ints[at + 2] = settings.topK;
    floats[at + 3] = settings.temperature;
    floats[at + 4] = settings.topP;
    floats[at + 5] = settings.minP;
    floats[at + 6] = settings.repetitionPenalty;
    floats[at + 7] = uniform;
    ints[at + 8] = this.adjustmentCount;
    ints[at + 9] = 0;
  }
}
