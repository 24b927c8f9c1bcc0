import type { SamplingBatch } from "../../kernels/sampling.ts";
import type { Sampling } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { uniformAt } from "./uniform.ts";

/** One sequence's sampling settings, and the history that its penalties need. */
export class SequenceSampler {
  private readonly seed: bigint;
  private readonly biases: Map<number, number>;
  private readonly penalized: boolean;
  /** For each token seen, how often it was output. The repetition penalty counts the prompt too; the others do not. */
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

  observe(tokens: readonly number[]): void {
    if (this.penalized) {
      for (const [index, token] of tokens.entries()) {
        const isOutput = this.position + index >= this.promptLength;
        this.outputCounts.set(token, (this.outputCounts.get(token) ?? 0) + Number(isOutput));
      }
    }
    this.position += tokens.length;
  }

  /** Asks for the token that follows those observed. */
  requestDraw(batch: SamplingBatch, topCount: number | undefined): void {
    const { temperature, frequencyPenalty, presencePenalty } = this.settings;
    batch.addDraw(this.settings, temperature > 0 ? uniformAt(this.seed, this.position) : 0, topCount);
    this.outputCounts.forEach((count, token) => {
      batch.adjust(
        token,
        this.biases.get(token) ?? 0,
        true,
        count > 0 ? presencePenalty + count * frequencyPenalty : 0,
      );
    });
    this.biases.forEach((bias, token) => {
      if (!this.outputCounts.has(token)) batch.adjust(token, bias, false, 0);
    });
  }
}
