import { ReasoningSplitter, THINK_CLOSING, THINK_OPENING } from "./reasoning.ts";
import type { CallReader, ReplyParts } from "./reply-parts.ts";
import type { ReplyPlan } from "./reply-plan.ts";

/** Sorts one reply's text into reasoning, calls and the rest. With neither in its plan, the text passes unchanged. */
export class ReplyReader {
  /** It must see these even where they are special tokens, which a reply hides. */
  readonly tags: string[] = [];
  /** Tokens of the think block so far, with its tags. Unset if the reply can have none. */
  reasoningTokens: number | undefined;
  private readonly splitter: ReasoningSplitter | undefined;
  private readonly calls: CallReader | undefined;

  constructor(private readonly plan: ReplyPlan) {
    const { reasoning, calls, constraint } = plan;
    this.calls = calls?.newReader();
    if (calls?.format?.closing) this.tags.push(calls.format.opening, calls.format.closing);
    if (!reasoning) return;
    this.splitter = new ReasoningSplitter(reasoning.opened, constraint !== undefined);
    // A constraint starts at the tag's own token, and not where other tokens spell it.
    this.splitter.mayClose = constraint?.afterToken === undefined;
    this.tags.push(THINK_OPENING, THINK_CLOSING);
    this.reasoningTokens = 0;
  }

  /** The model has chosen calls, and written them whole. */
  get awaitsTools(): boolean {
    return this.calls?.called === true && !this.plan.calls?.named;
  }

  /** Takes the text that one token brought. */
  push(token: number, text: string, parts: ReplyParts): void {
    if (this.splitter && token === this.plan.constraint?.afterToken) this.splitter.mayClose = true;
    const wasThinking = this.splitter?.thinking;
    this.pushAnswer(this.splitter?.push(text, parts) ?? text, parts);
    if (wasThinking || this.splitter?.thinking) this.reasoningTokens = (this.reasoningTokens ?? 0) + 1;
  }

  /** Takes the last text, and gives up what was held back. */
  end(text: string, parts: ReplyParts): void {
    const { splitter, calls } = this;
    this.pushAnswer(splitter ? splitter.push(text, parts) + splitter.end(parts) : text, parts);
    calls?.end(parts);
  }

  private pushAnswer(text: string, parts: ReplyParts): void {
    if (this.calls) this.calls.push(text, parts);
    else parts.text += text;
  }
}
