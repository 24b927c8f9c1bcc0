import type { SpeculativeConfig } from "../engine/engine.ts";

/** The weight of the latest guess in the running share of right ones. */
const RECORD_WEIGHT = 0.25;
const FIRST_HIT_RATE = 0.5;
/** A draft is worth its row if it and all before it are at least this likely to be accepted. */
const WORTHWHILE_CHANCE = 0.4;

/** 30 bits, which V8 keeps unboxed. A collision only costs a wrong guess. */
function extendHash(hash: number, token: number): number {
  const product = Math.imul(hash ^ Math.imul(token + 1, 0x9e3779b1), 0x85ebca6b);
  return (product ^ (product >>> 15)) & 0x3fffffff;
}

/**
 * Guesses that a growing token list goes on as it did the last time that its ending occurred. Every output token
 * tests the guess for it, drafted or not, so a sequence that has backed off resumes without paying for a trial.
 */
export class PromptLookup {
  /** For each length from the shortest: by an n-gram's hash, the position after its latest occurrence. */
  private readonly followers: Map<number, number>[];
  private indexed = 0;
  /** The position of the token that is expected next. */
  private source?: number;
  private hitRate = FIRST_HIT_RATE;

  constructor(
    private readonly tokens: readonly number[],
    private readonly promptLength: number,
    private readonly config: SpeculativeConfig,
  ) {
    this.followers = Array.from({ length: config.promptLookupMax - config.promptLookupMin + 1 }, () => new Map());
  }

  /** As many tokens as its record justifies, up to `limit`. */
  draft(limit: number): number[] {
    const { tokens } = this;
    while (this.indexed < tokens.length) this.observe(this.indexed++);
    const drafts: number[] = [];
    if (this.source === undefined) return drafts;
    const most = Math.min(limit, this.config.numSpeculativeTokens);
    for (let chance = this.hitRate; drafts.length < most && chance >= WORTHWHILE_CHANCE; chance *= this.hitRate) {
      // A source near the end runs on into the drafts, which continues a short cycle.
      const position = this.source + drafts.length;
      drafts.push(position < tokens.length ? tokens[position] : drafts[position - tokens.length]);
    }
    return drafts;
  }

  private observe(position: number): void {
    const { source, tokens } = this;
    const match = this.indexEndingAt(position);
    const right = source !== undefined && tokens[source] === tokens[position];
    if (source !== undefined && position >= this.promptLength) {
      this.hitRate += RECORD_WEIGHT * (Number(right) - this.hitRate);
    }
    // A source that keeps being right matches more tokens than the index can tell apart.
    this.source = right ? source + 1 : match;
  }

  /** Records the n-grams that end at `position`, and returns where the longest of them went on before. */
  private indexEndingAt(position: number): number | undefined {
    const { promptLookupMin, promptLookupMax } = this.config;
    let match: number | undefined;
    let hash = 0;
    for (let length = 1; length <= Math.min(promptLookupMax, position + 1); length++) {
      hash = extendHash(hash, this.tokens[position + 1 - length]);
      if (length < promptLookupMin) continue;
      const followers = this.followers[length - promptLookupMin];
      match = followers.get(hash) ?? match;
      followers.set(hash, position + 1);
    }
    return match;
  }
}
