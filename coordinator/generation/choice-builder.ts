import type { ScoredToken, TokenUpdate } from "../engine/engine.ts";
import type { TextStream, Tokenizer } from "../text/text-model.ts";
import { ReplyReader } from "./chat/reply-reader.ts";
import type { Choice } from "./choice.ts";
import type { GenerationRequest } from "./request.ts";
import { StopStringFilter } from "./stop-strings.ts";
import type { Job } from "./token-requests.ts";
import { codePointCount, placePrompt, tokenBytes } from "./token-text.ts";

/** Turns the engine's updates for one choice into pieces of its reply. */
export class ChoiceBuilder {
  private readonly tokenizer: Tokenizer;
  private readonly request: GenerationRequest;
  private readonly index: number;
  private readonly job: Job;
  private readonly stream: TextStream;
  private readonly stopStrings: StopStringFilter;
  private readonly reader: ReplyReader;
  private started = false;
  private generated = 0;
  private textOffset = 0;

  constructor(tokenizer: Tokenizer, request: GenerationRequest, index: number, job: Job) {
    this.tokenizer = tokenizer;
    this.request = request;
    this.index = index;
    this.job = job;
    this.stream = tokenizer.stream(job.prompt, request.skipSpecialTokens ?? true);
    this.stopStrings = new StopStringFilter(request.stop ?? [], request.includeStop ?? false);
    this.reader = new ReplyReader(job.reply);
  }

  /** A piece with `finish` is the last, even if the engine would go on. */
  next(update: TokenUpdate): Choice {
    const piece: Choice = {
      index: this.index,
      text: "",
      tokens: [],
      logprobs: this.request.topLogprobs === undefined ? undefined : [],
      usage: {
        promptTokens: this.job.prompt.length,
        completionTokens: 0,
        cachedTokens: update.cachedTokens,
        kv: update.kv,
      },
      kept: update.kept,
    };
    if (!this.started) {
      this.started = true;
      piece.promptTokens = this.job.prompt;
      this.addPrompt(piece, update.promptScores ?? []);
    }
    // Token by token, so that a reply and its usage do not depend on how the engine grouped them.
    for (const scored of update.tokens) {
      this.addToken(piece, scored);
      if (this.stopStrings.matched !== undefined) break;
    }
    let heldBack = "";
    if (update.finish && this.stopStrings.matched === undefined) {
      heldBack = this.stopStrings.push(this.stream.flush()) + this.stopStrings.flush();
      piece.finish = update.finish;
    }
    if (this.stopStrings.matched !== undefined) {
      piece.finish = "stop";
      piece.stopReason = this.stopStrings.matched;
    }
    if (piece.finish) this.reader.end(heldBack, piece);
    if (piece.finish === "stop") piece.awaitsTools = this.reader.awaitsTools;
    piece.usage.completionTokens = this.generated;
    piece.usage.reasoningTokens = this.reader.reasoningTokens;
    return piece;
  }

  private addPrompt(piece: Choice, scores: readonly ScoredToken[]): void {
    const { prompt, written } = this.job;
    const { echo, promptLogprobs } = this.request;
    const unscored = prompt.length - scores.length;
    const scored = (count?: number) =>
      prompt.map((token, at) => withAlternatives(scores[at - unscored] ?? { token }, count));
    if (promptLogprobs !== undefined) piece.promptLogprobs = scored(promptLogprobs);
    if (!echo) return;
    const { text, offsets } = placePrompt(this.tokenizer, prompt, written);
    piece.text = text;
    if (!piece.logprobs) return;
    piece.logprobs = scored(this.request.topLogprobs).map((entry, at) => ({ ...entry, textOffset: offsets[at] }));
    this.textOffset = codePointCount(text);
  }

  private addToken(piece: Choice, scored: ScoredToken): void {
    const { token } = scored;
    const stops = this.job.stopTokens.has(token);
    const text = stops && !this.request.includeStop ? "" : this.textOf(token);
    if (stops && this.request.stopTokenIds?.includes(token)) piece.stopReason = token;
    this.generated++;
    piece.tokens.push(token);
    this.reader.push(token, this.stopStrings.push(text, this.generated > (this.request.minTokens ?? 0)), piece);
    if (!piece.logprobs) return;
    piece.logprobs.push({ ...withAlternatives(scored, this.request.topLogprobs), textOffset: this.textOffset });
    this.textOffset += codePointCount(text);
  }

  /** The reader's tags show even where they are special tokens, and an unfinished character stays before them. */
  private textOf(token: number): string {
    const special = this.tokenizer.isSpecial(token) ? tokenBytes(this.tokenizer, token).toString() : "";
    return this.reader.tags.includes(special) ? this.stream.flush() + special : this.stream.push(token);
  }
}

/** The engine lists as many as the prompt or the reply wants, whichever is more. */
function withAlternatives(scored: ScoredToken, count = 0): ScoredToken {
  return scored.top && scored.top.length > count ? { ...scored, top: scored.top.slice(0, count) } : scored;
}
