import type {
  BlockIds,
  Chunk,
  ChunkResult,
  SequenceToOpen,
  TokenResult,
} from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { ScoredToken, SpeculativeConfig, TokenRequest, TokenUpdate } from "../engine/engine.ts";
import { BlockHashes } from "./block-hashes.ts";
import { PromptLookup } from "./prompt-lookup.ts";
import { reusableUnder } from "./retention-run.ts";
import { Suspicion } from "./suspicion.ts";
import { TokenMasks } from "./token-masks.ts";

/** An update, short of what is known of the KV. */
export type Progress = Omit<TokenUpdate, "kv" | "kept">;

/** A policy may have parts of the prompt computed more than once. Its holdout comes last, as it is. */
function promptAsComputed({ prompt, retention, holdout = 0 }: TokenRequest): number[] {
  const order = retention?.schedule.order;
  if (!order) return [...prompt];
  return order.map((position) => prompt[position]).concat(prompt.slice(prompt.length - holdout));
}

/** A request's progress in tokens: all that is needed to rebuild its KV. It knows nothing of the pool. */
export class Sequence {
  readonly hashes: BlockHashes;
  readonly tokens: number[];
  /** As computed. */
  readonly promptLength: number;
  maxTokens: number;
  /** Positions whose KV the workers hold, while it is open. */
  computed = 0;
  /** How many of its first blocks Redis has. It is not admitted while that is being asked. */
  remoteBlocks: number | "pending" = 0;
  /** Times that it has lost KV to a tier. It then trusts no cache. */
  faults = 0;
  /** Later requests that have passed it in the queue. */
  overtaken = 0;
  /** It is steered, and its last token stands in for the one that its reader will choose. */
  awaitsChoice = false;
  /** What it was forked from, until it is first admitted. */
  parent?: Sequence;
  readonly suspicion = new Suspicion();
  readonly masks?: TokenMasks;
  private readonly promptScores: ScoredToken[] = [];
  private cachedTokens?: number;
  private lookup?: PromptLookup;

  constructor(
    readonly request: TokenRequest,
    private readonly blockTokens: number,
    speculation?: SpeculativeConfig,
  ) {
    this.tokens = promptAsComputed(request);
    this.promptLength = this.tokens.length;
    this.maxTokens = request.maxTokens;
    this.hashes = new BlockHashes(this.tokens, blockTokens, request.cacheSalt);
    if (speculation && !request.steered) this.lookup = new PromptLookup(this.tokens, this.promptLength, speculation);
    this.masks = request.restriction && new TokenMasks(request.restriction, request.stopTokens);
  }

  /** It has no turn until its grammar has answered, or its reader has chosen. */
  get isHeld(): boolean {
    return this.awaitsChoice || (this.masks?.isPending ?? false);
  }

  get priority(): number {
    return this.request.priority ?? 0;
  }

  get isBackground(): boolean {
    return this.request.background ?? false;
  }

  /** It has been admitted, here or on another replica. */
  get hasStarted(): boolean {
    return this.cachedTokens !== undefined;
  }

  /** Its reader is waiting for the next of many tokens. */
  get isDecoding(): boolean {
    return this.tokens.length > this.promptLength && this.rowsLeft <= 1;
  }

  /** Its next chunk ends on a multiple of this, unless something else ends it. */
  get alignment(): number {
    return this.computed < this.promptEnd ? this.promptAlignment : 1;
  }

  get promptAlignment(): number {
    return this.request.prefill?.reading.alignment ?? 1;
  }

  /** While it is open. */
  get rowsLeft(): number {
    return this.knownLength - this.computed;
  }

  /** Positions to compute before the next update. With nothing to sample, the prompt's last row has no use. */
  get knownLength(): number {
    return this.maxTokens === 0 ? this.finalLength : this.tokens.length;
  }

  /** The most positions it will ever hold: its last token is never fed back. */
  get finalLength(): number {
    return Math.max(1, this.promptLength + this.maxTokens - 1);
  }

  /** Where its policies take the prompt to end. */
  get promptEnd(): number {
    return this.promptLength - (this.request.holdout ?? 0);
  }

  /** Before this position its entries are those of a dense sequence, until a retention policy edits them. */
  get denseLength(): number {
    const { prefill, decode, retention } = this.request;
    if (prefill) return 0;
    return Math.min(decode ? this.promptEnd : this.finalLength, retention?.schedule.denseUntil ?? this.finalLength);
  }

  /** How much may come from the prefix cache, which holds no logits, and no rows for a policy to look at. */
  get reusableLength(): number {
    const { decode, retention } = this.request;
    if (this.faults > 0) return 0;
    const unwatched = this.promptEnd - (decode?.reading.watched ?? Number.NEGATIVE_INFINITY);
    const beforeStop = retention ? reusableUnder(retention) : this.denseLength;
    return Math.max(0, Math.min(this.nextRowToScore, this.knownLength - 1, this.denseLength, unwatched, beforeStop));
  }

  /** The tokens that its policy added to the prompt by repeating parts. */
  get addedTokens(): number {
    return this.promptLength - this.request.prompt.length;
  }

  private get nextRowToScore(): number {
    const { scorePrompt, scoreFrom = 1 } = this.request;
    const row = this.addedTokens + scoreFrom - 1 + this.promptScores.length;
    return scorePrompt && row < this.promptLength - 1 ? row : Number.POSITIVE_INFINITY;
  }

  open(sequenceId: number, cachedBlocks: BlockIds[], cachedLength: number): SequenceToOpen {
    const { sampling } = this.request;
    this.computed = cachedLength;
    this.parent = undefined;
    if (this.tokens.length === this.promptLength)
      this.cachedTokens = Math.min(this.cachedTokens ?? cachedLength, cachedLength);
    return {
      sequenceId,
      cachedBlocks,
      decodeFrom: this.promptEnd,
      finalLength: this.finalLength,
      cachedTokens: this.tokens.slice(0, cachedLength),
      promptLength: this.promptLength,
      sampling: {
        ...sampling,
        logitBias: Array.from(sampling.logitBias, ([token, bias]) => ({ token, bias })),
        seed: sampling.seed.toString(),
      },
    };
  }

  nextChunk(sequenceId: number, length: number): Chunk {
    const end = this.computed + length;
    const firstUnscored = Math.max(this.computed, this.nextRowToScore);
    const sample = end === this.knownLength && this.maxTokens > 0;
    const mask = sample ? this.masks?.next : undefined;
    return {
      sequenceId,
      tokens: this.tokens.slice(this.computed, end),
      sample,
      ...(mask && { allowedTokens: Buffer.from(mask.buffer, mask.byteOffset, mask.length) }),
      scoreTargets: this.tokens.slice(firstUnscored + 1, Math.min(end + 1, this.promptLength)),
      topLogprobs: this.request.topLogprobs,
      position: this.computed,
      draftCount: 0,
      rectifies: false,
    };
  }

  /** Guesses at the tokens after the known ones. The request's last token is never fed back, so it is never drafted. */
  draft(limit: number): number[] {
    // A draw after a draft would need a mask of its own.
    if (this.masks?.next) return [];
    const most = Math.min(limit, this.finalLength - this.knownLength);
    const drafts = this.lookup && most > 0 ? this.lookup.draft(most) : [];
    const stop = drafts.findIndex((token) => this.request.stopTokens.has(token));
    return stop < 0 ? drafts : drafts.slice(0, stop);
  }

  choose(token: number): void {
    this.tokens[this.tokens.length - 1] = token;
    this.awaitsChoice = false;
  }

  /** A copy that has chosen this token. To the scheduler it is like a sequence that was preempted. */
  fork(token: number): Sequence {
    const fork = new Sequence({ ...this.request, scorePrompt: false }, this.blockTokens);
    for (const generated of this.tokens.slice(this.promptLength)) fork.tokens.push(generated);
    fork.choose(token);
    fork.hashes.inherit(this.hashes);
    fork.cachedTokens = this.cachedTokens;
    fork.parent = this;
    return fork;
  }

  stopDrafting(): void {
    this.lookup = undefined;
  }

  /** Takes in a chunk's result, and its scores if they are the client's. There is no update until all known tokens are computed. */
  advance(chunk: Chunk, { tokens }: ChunkResult, keepScores = true): Progress | undefined {
    const { stopTokens, scorePrompt } = this.request;
    const scoreCount = chunk.scoreTargets.length;
    for (let row = 0; keepScores && row < scoreCount; row++) this.promptScores.push(this.scored(tokens[row]));
    const firstDraft = chunk.tokens.length - chunk.draftCount;
    this.computed += firstDraft;
    if (this.computed < this.knownLength) return undefined;

    const update: Progress = { tokens: [], cachedTokens: this.cachedTokens ?? 0 };
    if (scorePrompt && this.tokens.length === this.promptLength) update.promptScores = [...this.promptScores];
    for (const [place, drawn] of tokens.slice(scoreCount).entries()) {
      this.tokens.push(drawn.token);
      update.tokens.push(this.scored(drawn));
      if (stopTokens.has(drawn.token)) update.finish = "stop";
      // The next draw assumed this draft. If they agree, it is the draw that a step of its own would have made.
      if (drawn.token !== chunk.tokens[firstDraft + place]) break;
      this.computed++;
    }
    if (this.tokens.length === this.promptLength + this.maxTokens) update.finish ??= "length";
    this.awaitsChoice = !update.finish && this.request.steered === true;
    if (!update.finish) for (const { token } of update.tokens) this.masks?.advance(token);
    return update;
  }

  private scored({ token, logprob, topTokens, topLogprobs }: TokenResult): ScoredToken {
    if (this.request.topLogprobs === undefined) return { token };
    return { token, logprob, top: topTokens.map((other, place) => ({ token: other, logprob: topLogprobs[place] })) };
  }
}
