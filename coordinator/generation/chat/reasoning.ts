import { addReasoning, type ReplyParts } from "./reply-parts.ts";

export const THINK_OPENING = "<think>";
export const THINK_CLOSING = "</think>";

const LEADING_NEWLINES = /^\n+/;

/** Takes the think block off the start of a reply, with the newlines beside its tags, however the text is cut. */
export class ReasoningSplitter {
  private state: "start" | "thinking" | "closed" | "answer" = "start";
  /** While this is false, a closing tag is only more reasoning. */
  mayClose = true;
  private held = "";
  private hasReasoning = false;

  /** `opened`: the reply is reasoning even with no opening tag. `exactAnswer`: newlines before the answer belong to it. */
  constructor(
    private readonly opened: boolean,
    private readonly exactAnswer: boolean,
  ) {}

  get thinking(): boolean {
    return this.state === "thinking" || (this.state === "start" && this.opened);
  }

  /** Adds the reasoning to `parts`, and returns what follows it. */
  push(piece: string, parts: ReplyParts): string {
    let text = this.held + piece;
    this.held = "";
    if (this.state === "start") text = this.readStart(text);
    if (this.state === "thinking") text = this.readThought(text, parts);
    if (this.state === "closed") {
      text = text.replace(LEADING_NEWLINES, "");
      if (text) this.state = "answer";
    }
    return text;
  }

  end(parts: ReplyParts): string {
    if (!this.thinking) return this.held;
    addReasoning(parts, this.hasReasoning ? this.held : this.held.replace(LEADING_NEWLINES, ""));
    return "";
  }

  private readStart(text: string): string {
    const start = text.trimStart();
    if (start.startsWith(THINK_OPENING)) {
      this.state = "thinking";
      return start.slice(THINK_OPENING.length);
    }
    if (THINK_OPENING.startsWith(start)) {
      this.held = text;
      return "";
    }
    this.state = this.opened ? "thinking" : "answer";
    return text;
  }

  private readThought(given: string, parts: ReplyParts): string {
    const text = this.hasReasoning ? given : given.replace(LEADING_NEWLINES, "");
    const closing = this.mayClose ? text.indexOf(THINK_CLOSING) : -1;
    let safe = closing >= 0 ? closing : startOfPartialClosing(text);
    while (text[safe - 1] === "\n") safe--;
    addReasoning(parts, text.slice(0, safe));
    this.hasReasoning ||= safe > 0;
    if (closing < 0) {
      this.held = text.slice(safe);
      return "";
    }
    this.state = this.exactAnswer ? "answer" : "closed";
    return text.slice(closing + THINK_CLOSING.length);
  }
}

function startOfPartialClosing(text: string): number {
  const at = text.lastIndexOf("<");
  return at >= 0 && THINK_CLOSING.startsWith(text.slice(at)) ? at : text.length;
}
