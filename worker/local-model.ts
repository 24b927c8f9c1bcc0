import type { Checkpoint } from "../common/checkpoint/checkpoint.ts";
import { UserError } from "../common/errors.ts";

import type { View } from "../kernels/view.ts";
import type { Sampling, SequenceToOpen, StepPlan } from "../proto/generated/headshard/worker/v1/worker.ts";
import { Dense } from "./conversion/dense.ts";
import { loadOnDevice, openDevice } from "./load-rank.ts";
import type { LoadContext } from "./models/context.ts";
import type { Retainer } from "./policies/shared/retainer.ts";
import type { PolicyTools, Selector } from "./policies/shared/selector.ts";
import type { Rank } from "./rank.ts";

const CHUNK_TOKENS = 512;
const BLOCK_SIZE = 16;

/** Nothing is ever drawn with these. */
const SAMPLING: Sampling = {
  temperature: 0,
  topK: 0,
  topP: 1,
  minP: 0,
  repetitionPenalty: 1,
  frequencyPenalty: 0,
  presencePenalty: 0,
  logitBias: [],
  seed: "0",
};
const OPENING: SequenceToOpen = {
  sequenceId: 0,
  cachedBlocks: [],
  decodeFrom: 0,
  finalLength: 0,
  cachedTokens: [],
  promptLength: 0,
  sampling: SAMPLING,
};
const NOTHING: StepPlan = {
  cacheBlocks: [],
  republishBlocks: [],
  releaseBlocks: [],
  closeSequences: [],
  openSequences: [],
  evictBlocks: [],
  pauses: [],
  acts: [],
  chunks: [],
};

export interface LocalOptions {
  threads: number;
  exact: boolean;
  /** The longest sequence. */
  length: number;
  keepAttentionInputs?: boolean;
}

/** A whole model on one rank in this process, which takes one sequence at a time. */
export class LocalModel {
  private isOpen = false;

  private constructor(
    readonly context: LoadContext,
    private readonly rank: Rank,
    private readonly attentionInputs: View[],
  ) {}

  /** The model's memory is freed when `work` ends. */
  static async use<T>(
    checkpoint: Checkpoint,
    { threads, exact, length, keepAttentionInputs }: LocalOptions,
    work: (model: LocalModel) => Promise<T>,
  ): Promise<T> {
    const { layers, hiddenSize } = checkpoint.config;
    const poolBlocks = Math.ceil(length / BLOCK_SIZE);
    const sizes = { rankCount: 1, tokenSplit: 1, blockSize: BLOCK_SIZE, poolBlocks, maxBatchedTokens: CHUNK_TOKENS };
    const device = openDevice({ threads, exact });
    try {
      const attentionInputs = keepAttentionInputs ? layers.map(() => device.floats(CHUNK_TOKENS, hiddenSize)) : [];
      const { rank, context } = await loadOnDevice(device, checkpoint, { ...sizes, exact }, 0, attentionInputs);
      return await work(new LocalModel(context, rank, attentionInputs));
    } finally {
      device.close();
    }
  }

  /** Yields each chunk's length and, if `scored`, the log-probabilities of the tokens that follow its own. */
  async *run(
    sequence: readonly number[],
    scored: boolean,
    prefill?: (tools: PolicyTools) => Selector,
  ): AsyncGenerator<{ rows: number; logprobs: number[] }> {
    const inputs = scored ? sequence.slice(0, -1) : sequence;
    await this.open();
    if (prefill) this.rank.attach(0, (tools) => ({ prefill: prefill(tools), decodeFrom: inputs.length }));
    for (let position = 0; position < inputs.length; position += CHUNK_TOKENS) {
      const tokens = inputs.slice(position, position + CHUNK_TOKENS);
      const targets = scored ? sequence.slice(position + 1, position + 1 + tokens.length) : [];
      yield { rows: tokens.length, logprobs: (await this.compute(tokens, position, targets)).logprobs };
    }
  }

  /**
   * The log-probabilities of a continuation, which is read densely, and the entries that the prompt's rows read. The first
   * `shared` tokens are not computed again: they stay as the last call left them.
   */
  async score(
    prompt: readonly number[],
    continuation: readonly number[],
    prefill?: (tools: PolicyTools) => Selector,
    shared = 0,
  ): Promise<{ logprobs: number[]; entriesRead: number }> {
    const sequence = [...prompt, ...continuation];
    const total = { logprobs: [] as number[], entriesRead: 0 };
    if (shared === 0) await this.open();
    this.rank.attach(0, (tools) => ({ prefill: prefill?.(tools), decodeFrom: prompt.length }));
    for (let position = shared; position < sequence.length - 1; ) {
      const inPrompt = position < prompt.length;
      const end = Math.min(position + CHUNK_TOKENS, inPrompt ? prompt.length : sequence.length - 1);
      const targets = sequence.slice(Math.max(position + 1, prompt.length), end + 1);
      const { logprobs, entriesRead } = await this.compute(sequence.slice(position, end), position, targets);
      total.logprobs.push(...logprobs);
      if (inPrompt) total.entriesRead += entriesRead;
      position = end;
    }
    return total;
  }

  /** The new sequence takes the last one's place. */
  private async open(): Promise<void> {
    await this.rank.step({ ...NOTHING, closeSequences: this.isOpen ? [0] : [], openSequences: [OPENING] });
    this.isOpen = true;
  }

  private async compute(tokens: number[], position: number, scoreTargets: number[]) {
    const chunk = { sequenceId: 0, tokens, position, scoreTargets, sample: false, draftCount: 0, rectifies: false };
    const { chunks, reports } = await this.rank.step({ ...NOTHING, chunks: [chunk] });
    if (chunks[0].notFinite) throw new UserError("the model's logits are not finite on this text");
    return { logprobs: chunks[0].tokens.map(({ logprob }) => logprob), entriesRead: reports[0]?.entriesRead ?? 0 };
  }

  /** While `run` is paused at a chunk. */
  async inspect(retainer: Retainer): Promise<void> {
    await this.rank.attach(0, () => ({ retainer, decodeFrom: 0 })).act({ sequenceId: 0, position: 0, logprob: 0 });
  }

  /** Of the last chunk, each row with a 1 after it. Rows past the chunk's are zero, so the shape never changes. */
  attentionInput(layer: number, rows: number): Dense {
    const view = this.attentionInputs[layer];
    const values = new Float32Array(rows * view.width);
    this.context.device.read(view, values);
    const padded = new Dense(CHUNK_TOKENS, view.width + 1);
    for (let row = 0; row < rows; row++) {
      padded.values.set(values.subarray(row * view.width, (row + 1) * view.width), row * padded.columns);
      padded.values[row * padded.columns + view.width] = 1;
    }
    return padded;
  }
}
