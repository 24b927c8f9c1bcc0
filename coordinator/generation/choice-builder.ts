import type { ScoredToken, TokenRequest, TokenUpdate } from "../engine/engine.ts";
import type { TextStream, Tokenizer } from "../text/text-model.ts";
import type { Choice } from "./choice.ts";
import type { GenerationRequest } from "./request.ts";
import { StopStringFilter } from "./stop-strings.ts";
import { codePointCount, placePrompt } from "./token-text.ts";

/** Turns the engine's updates for one choice into pieces of its reply. */
export class ChoiceBuilder {
  private readonly tokenizer: Tokenizer;
  private readonly request: GenerationRequest;
  private readonly index: number;
  private readonly job: TokenRequest;
  private readonly stream: TextStream;
  private readonly stopStrings: StopStringFilter;
  private started = false;
  private generated = 0;
  private textOffset = 0;

  constructor(tokenizer: Tokenizer, request: GenerationRequest, index: number, job: TokenRequest) {
    this.tokenizer = tokenizer;
    this.request = request;
    this.index = index;
    this.job = job;
    this.stream = tokenizer.stream(job.prompt, request.skipSpecialTokens ?? true);
    this.stopStrings = new StopStringFilter(request.stop ?? [], request.includeStop ?? false);
  }

  /** A piece with `finish` is the last, even if the engine would go on. */
  next(update: TokenUpdate): Choice {
    const piece: Choice = {
      index: this.index,
      text: "",
      tokens: [],
      logprobs: this.job.topLogprobs === undefined ? undefined : [],
      usage: {
        promptTokens: this.job.prompt.length,
        completionTokens: 0,
        cachedTokens: update.cachedTokens,
        kv: update.kv,
      },
    };
    if (!this.started) {
      this.started = true;
      piece.promptTokens = this.job.prompt;
      if (this.request.echo) this.addPrompt(piece, update.promptScores ?? []);
    }
    // Token by token, so that a reply and its usage do not depend on how the engine grouped them.
    for (const scored of update.tokens) {
      this.addToken(piece, scored);
      if (this.stopStrings.matched !== undefined) break;
    }
    piece.usage.completionTokens = this.generated;

    if (update.finish && this.stopStrings.matched === undefined) {
      piece.text += this.stopStrings.push(this.stream.flush());
      piece.text += this.stopStrings.flush();
      piece.finish = update.finish;
    }
    if (this.stopStrings.matched !== undefined) {
      piece.finish = "stop";
      piece.stopReason = this.stopStrings.matched;
    }
    return piece;
  }

  private addPrompt(piece: Choice, scores: readonly ScoredToken[]): void {
    const input = this.request.prompts[Math.floor(this.index / (this.request.n ?? 1))];
    const { prompt } = this.job;
    const { text, offsets } = placePrompt(this.tokenizer, prompt, input.kind === "text" ? input.text : undefined);
    piece.text = text;
    if (!piece.logprobs) return;
    const unscored = prompt.length - scores.length;
    piece.logprobs = prompt.map((token, at) => ({ ...scores[at - unscored], token, textOffset: offsets[at] }));
    this.textOffset = codePointCount(text);
  }

  private addToken(piece: Choice, scored: ScoredToken): void {
    const { token } = scored;
    const stops = this.job.stopTokens.has(token);
    const text = stops && !this.request.includeStop ? "" : this.stream.push(token);
    if (stops && this.request.stopTokenIds?.includes(token)) piece.stopReason = token;
    this.generated++;
    piece.tokens.push(token);
    piece.text += this.stopStrings.push(text);
    if (!piece.logprobs) return;
    piece.logprobs.push({ ...scored, textOffset: this.textOffset });
    this.textOffset += codePointCount(text);
  }
}
