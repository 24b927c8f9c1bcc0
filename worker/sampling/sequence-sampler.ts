import type { SamplingBatch } from "../../kernels/sampling.ts";
import type { Sampling } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { uniformAt } from "./uniform.ts";

/** One sequence's sampling settings, and the history that its penalties need. */
export class SequenceSampler {
  private readonly seed: bigint;
  private readonly biases: Map<number, number>;
  private readonly penalized: boolean;
  /** The repetition penalty counts the prompt too; the others do not. All three are kept only if `penalized`. */
  private readonly inPrompt = new Set<number>();
  private readonly output: number[] = [];
  private readonly outputCounts = new Map<number, number>();
  private position = 0;

  constructor(
    private readonly settings: Sampling,
    private readonly promptLength: number,
  ) {
    this.seed = BigInt(settings.seed);
    this.biases = new Map(settings.logitBias.map(({ token, bias }) => [token, bias]));
    this.penalized =
      settings.repetitionPenalty !== 1 || settings.frequencyPenalty !== 0 || settings.presencePenalty !== 0;
  }

  observe(token: number): void {
    const isOutput = this.position++ >= this.promptLength;
    if (!this.penalized) return;
    if (isOutput) {
      this.output.push(token);
      this.count(token, 1);
    } else {
      this.inPrompt.add(token);
    }
  }

  /** Forgets the output from `position` on. */
  rewind(position: number): void {
    if (position === this.position) return;
    for (const token of this.output.splice(Math.max(position - this.promptLength, 0))) this.count(token, -1);
    this.position = position;
  }

  /** Asks for the token that follows those observed. */
  requestDraw(batch: SamplingBatch, topCount: number | undefined): void {
    const { inPrompt, outputCounts, biases } = this;
    const { temperature, frequencyPenalty, presencePenalty } = this.settings;
    batch.addDraw(this.settings, temperature > 0 ? uniformAt(this.seed, this.position) : 0, topCount);
    for (const [token, count] of outputCounts) {
      batch.adjust(token, biases.get(token) ?? 0, true, presencePenalty + count * frequencyPenalty);
    }
    for (const token of inPrompt) {
      if (!outputCounts.has(token)) batch.adjust(token, biases.get(token) ?? 0, true, 0);
    }
    for (const [token, bias] of biases) {
      if (!outputCounts.has(token) && !inPrompt.has(token)) batch.adjust(token, bias, false, 0);
    }
  }

  private count(token: number, change: number): void {
    const count = (this.outputCounts.get(token) ?? 0) + change;
    if (count > 0) this.outputCounts.set(token, count);
    else this.outputCounts.delete(token);
  }
}
