import type {
  Chunk,
  ChunkResult,
  SequenceToOpen,
  TokenResult,
} from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { ScoredToken, SpeculativeConfig, TokenRequest, TokenUpdate } from "../engine/engine.ts";
import { BlockHashes } from "./block-hashes.ts";
import { PromptLookup } from "./prompt-lookup.ts";

/** A request's progress in tokens: all that is needed to rebuild its KV. It knows nothing of the pool. */
export class Sequence {
  readonly hashes: BlockHashes;
  /** Positions whose KV the workers hold, while it is open. */
  computed = 0;
  private readonly tokens: number[];
  private readonly promptScores: ScoredToken[] = [];
  private cachedTokens?: number;
  private lookup?: PromptLookup;

  constructor(
    private readonly request: TokenRequest,
    blockTokens: number,
    speculation?: SpeculativeConfig,
  ) {
    this.tokens = [...request.prompt];
    this.hashes = new BlockHashes(this.tokens, blockTokens);
    this.lookup = speculation && new PromptLookup(this.tokens, request.prompt.length, speculation);
  }

  /** Positions to compute before the next update. With nothing to sample, the prompt's last row has no use. */
  get knownLength(): number {
    return this.request.maxTokens === 0 ? this.finalLength : this.tokens.length;
  }

  /** The most positions it will ever hold: its last token is never fed back. */
  get finalLength(): number {
    return Math.max(1, this.request.prompt.length + this.request.maxTokens - 1);
  }

  /** How much may come from the prefix cache, which holds no logits. */
  get reusableLength(): number {
    return this.promptScores.length < this.rowsToScore ? this.promptScores.length : this.knownLength - 1;
  }

  private get rowsToScore(): number {
    return this.request.scorePrompt ? this.request.prompt.length - 1 : 0;
  }

  open(sequenceId: number, cachedBlockIds: number[][], cachedLength: number): SequenceToOpen {
    const { sampling, prompt } = this.request;
    this.computed = cachedLength;
    this.cachedTokens ??= cachedLength;
    return {
      sequenceId,
      cachedBlocks: cachedBlockIds.map((ids) => ({ ids })),
      cachedTokens: this.tokens.slice(0, cachedLength),
      promptLength: prompt.length,
      sampling: {
        ...sampling,
        logitBias: Array.from(sampling.logitBias, ([token, bias]) => ({ token, bias })),
        seed: sampling.seed.toString(),
      },
    };
  }

  nextChunk(sequenceId: number, length: number): Chunk {
    const end = this.computed + length;
    const firstUnscored = Math.max(this.computed, this.promptScores.length);
    return {
      sequenceId,
      tokens: this.tokens.slice(this.computed, end),
      sample: end === this.knownLength && this.request.maxTokens > 0,
      scoreTargets: this.tokens.slice(firstUnscored + 1, Math.min(end, this.rowsToScore) + 1),
      topLogprobs: this.request.topLogprobs,
      position: this.computed,
      draftCount: 0,
    };
  }

  /** Guesses at the tokens after the known ones. The request's last token is never fed back, so it is never drafted. */
  draft(limit: number): number[] {
    const most = Math.min(limit, this.finalLength - this.knownLength);
    const drafts = this.lookup && most > 0 ? this.lookup.draft(most) : [];
    const stop = drafts.findIndex((token) => this.request.stopTokens.has(token));
    return stop < 0 ? drafts : drafts.slice(0, stop);
  }

  stopDrafting(): void {
    this.lookup = undefined;
  }

  /** Takes in a chunk's result. There is no update until all known tokens are computed. */
  advance(chunk: Chunk, { tokens }: ChunkResult): TokenUpdate | undefined {
    const { prompt, maxTokens, stopTokens, scorePrompt } = this.request;
    const scoreCount = chunk.scoreTargets.length;
    const expected = scoreCount + (chunk.sample ? 1 + chunk.draftCount : 0);
    if (tokens.length !== expected) throw new Error(`a chunk was answered with ${tokens.length} of ${expected} tokens`);
    for (let row = 0; row < scoreCount; row++) this.promptScores.push(this.scored(tokens[row]));
    const firstDraft = chunk.tokens.length - chunk.draftCount;
    this.computed += firstDraft;
    if (this.computed < this.knownLength) return undefined;

    const update: TokenUpdate = { tokens: [], cachedTokens: this.cachedTokens ?? 0 };
    if (scorePrompt && this.tokens.length === prompt.length) update.promptScores = [...this.promptScores];
    for (const [place, drawn] of tokens.slice(scoreCount).entries()) {
      this.tokens.push(drawn.token);
      update.tokens.push(this.scored(drawn));
      if (stopTokens.has(drawn.token)) update.finish = "stop";
      // The next draw assumed this draft. If they agree, it is the draw that a step of its own would have made.
      if (drawn.token !== chunk.tokens[firstDraft + place]) break;
      this.computed++;
    }
    if (this.tokens.length === prompt.length + maxTokens) update.finish ??= "length";
    return update;
  }

  private scored({ token, logprob, topTokens, topLogprobs }: TokenResult): ScoredToken {
    if (this.request.topLogprobs === undefined) return { token };
    return { token, logprob, top: topTokens.map((other, place) => ({ token: other, logprob: topLogprobs[place] })) };
  }
}
