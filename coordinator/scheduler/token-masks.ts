import { intersect, setToken, type TokenSet } from "../../common/token-set.ts";
import type { GrammarCursor, GrammarState, Restriction } from "../engine/engine.ts";
import { InvalidRequestError } from "../generation/errors.ts";

export interface MaskListener {
  onReady(): void;
  onFailure(error: Error): void;
}

const isEmpty = (set: TokenSet) => set.every((byte) => byte === 0);

/** The tokens that a restricted sequence may draw next. It goes where the sequence goes, so ranks keep nothing of it. */
export class TokenMasks {
  /** Absent once nothing restricts the sequence any more. */
  next?: TokenSet;
  /** Its grammar has not yet said what may follow the last token. */
  isPending = false;
  private generated = 0;
  private inGrammar: boolean;
  private cursor?: GrammarCursor;
  private listener?: MaskListener;

  /** Throws an InvalidRequestError if no first token is allowed. */
  constructor(
    private readonly restriction: Restriction,
    private readonly stopTokens: ReadonlySet<number>,
  ) {
    this.inGrammar = restriction.afterToken === undefined;
    this.settle(this.inGrammar ? restriction.grammar?.first : undefined);
  }

  /** Before the first `advance`, and followed by `close`. */
  open(listener: MaskListener): void {
    this.listener = listener;
    this.cursor = this.restriction.grammar?.open();
  }

  /** For each drawn token but the last. */
  advance(token: number): void {
    const { grammar, afterToken } = this.restriction;
    this.generated++;
    const startsGrammar = !this.inGrammar && token === afterToken;
    const asking = this.inGrammar ? this.cursor?.advance(token) : undefined;
    this.inGrammar ||= startsGrammar;
    if (!grammar) {
      this.settle(undefined);
      return;
    }
    this.isPending = true;
    Promise.resolve(startsGrammar ? grammar.first : asking)
      .then((state) => this.settle(state))
      .then(
        () => this.listener?.onReady(),
        (error) => this.listener?.onFailure(error),
      );
  }

  close(): void {
    this.cursor?.close();
    this.cursor = undefined;
    this.listener = undefined;
  }

  private settle(state: GrammarState | undefined): void {
    const { allowed, allowsAll, minTokens, grammar } = this.restriction;
    const isShort = this.generated < minTokens;
    if (!grammar && !isShort) {
      this.next = allowsAll ? undefined : allowed;
      return;
    }
    const next = (state?.allowed ?? allowed).slice();
    if (!allowsAll) intersect(next, allowed);
    for (const token of this.stopTokens) setToken(next, token, false);
    const mayEnd = state?.mayEnd ?? !grammar;
    // With nothing else left, ending comes before the least length.
    if (mayEnd && (!isShort || isEmpty(next))) {
      for (const token of this.stopTokens) setToken(next, token, true);
      if (!grammar) intersect(next, allowed);
    }
    if (isEmpty(next)) {
      const message = "No token can go on with the structured output: check allowed_token_ids and stop_token_ids.";
      throw new InvalidRequestError(message);
    }
    this.next = next;
    this.isPending = false;
  }
}
