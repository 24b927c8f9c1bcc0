import type * as XGrammar from "@mlc-ai/web-xgrammar";
import { fullTokenSet, hasToken } from "../../../common/token-set.ts";
import type { GrammarState } from "../../engine/engine.ts";
import { PROBE_COUNT, spellBytes, spellProbe } from "../notation/alphabet.ts";
import type { Range } from "../notation/ranges.ts";
import type { GrammarSource } from "../notation/rules.ts";
import { bytesOf, type TokenTable } from "../token-table.ts";
import type { Notice, Question } from "./messages.ts";
import { StringLengths, strictest, TokenLengths } from "./string-lengths.ts";

interface Compiled {
  grammar: XGrammar.CompiledGrammar;
  stringLengths: Range[];
}

interface Cursor {
  matcher: XGrammar.GrammarMatcher;
  stringLengths: Range[];
  lengths?: StringLengths;
}

/** One instance of the engine, with its grammars and its places in them. It frees what it made when it is told to. */
export class Matchers {
  private readonly grammars = new Map<string, Compiled>();
  private readonly cursors = new Map<number, Cursor>();
  /** The model's tokens are followed by one that stands for the end, and then by the probes. */
  private readonly endToken: number;
  private readonly everyToken: Uint8Array;
  private tokenLengths?: TokenLengths;

  private constructor(
    private readonly engine: typeof XGrammar,
    private readonly compiler: XGrammar.GrammarCompiler,
    private readonly table: TokenTable,
  ) {
    this.endToken = table.offsets.length - 1;
    this.everyToken = fullTokenSet(this.endToken);
  }

  static async open(engine: typeof XGrammar, table: TokenTable): Promise<Matchers> {
    const size = table.offsets.length - 1;
    const tokens = Array.from({ length: size }, (_, token) => spellBytes(bytesOf(table, token)));
    const all = [...tokens, "end", ...Array.from({ length: PROBE_COUNT }, (_, index) => spellProbe(index))];
    const vocabulary = await engine.TokenizerInfo.createTokenizerInfo(all, "raw", false, all.length, [size]);
    return new Matchers(engine, await engine.GrammarCompiler.createGrammarCompiler(vocabulary, false), table);
  }

  async answer(question: Question): Promise<GrammarState> {
    if (question.kind === "advance") return this.advance(found(this.cursors, question.cursor), question.token);
    if (question.kind === "compile") await this.compile(question.key, question.source);
    const cursor = await this.cursorIn(found(this.grammars, question.key));
    if (question.kind === "compile") return this.stateOf(cursor).finally(() => cursor.matcher.dispose());
    this.cursors.set(question.cursor, cursor);
    let state: GrammarState | undefined;
    for (const token of question.tokens) state = await this.advance(cursor, token);
    return state ?? this.stateOf(cursor);
  }

  /** A matcher keeps alive the grammar that it uses. */
  take(notice: Notice): void {
    if (notice.kind === "close") {
      this.cursors.get(notice.cursor)?.matcher.dispose();
      this.cursors.delete(notice.cursor);
    } else {
      this.grammars.get(notice.key)?.grammar.dispose();
      this.grammars.delete(notice.key);
    }
  }

  private async compile(key: string, { ebnf, stringLengths }: GrammarSource): Promise<void> {
    // Given the text, the compiler would parse it into an object that nobody frees.
    const parsed = await this.engine.Grammar.fromEBNF(ebnf);
    this.grammars.set(key, { grammar: await this.compiler.compileGrammar(parsed), stringLengths });
    parsed.dispose();
  }

  private async cursorIn({ grammar, stringLengths }: Compiled): Promise<Cursor> {
    const matcher = await this.engine.GrammarMatcher.createGrammarMatcher(grammar);
    if (stringLengths.length === 0) return { matcher, stringLengths };
    this.tokenLengths ??= new TokenLengths(this.table);
    return { matcher, stringLengths, lengths: new StringLengths(this.tokenLengths, stringLengths) };
  }

  private advance(cursor: Cursor, token: number): Promise<GrammarState> {
    if (!cursor.matcher.acceptToken(token)) throw new Error(`it refused token ${token}`);
    cursor.lengths?.accept(token);
    return this.stateOf(cursor);
  }

  private async stateOf(cursor: Cursor): Promise<GrammarState> {
    const { endToken, everyToken } = this;
    const bits = new Uint8Array((await cursor.matcher.getNextTokenBitmask()).buffer);
    const probes = [...cursor.stringLengths.keys()].filter((probe) => hasToken(bits, endToken + 1 + probe));
    const lengths = strictest(probes.map((probe) => cursor.stringLengths[probe]));
    if (lengths[0] > lengths[1]) {
      // No string suits all the branches that are still open. Taking a probe closes all but its own.
      cursor.matcher.acceptToken(endToken + 1 + probes[0]);
      return this.stateOf(cursor);
    }
    const allowed = bits.slice(0, everyToken.length);
    allowed[allowed.length - 1] &= everyToken[allowed.length - 1];
    cursor.lengths?.narrow(allowed, lengths);
    return { allowed, mayEnd: hasToken(bits, endToken) };
  }
}

function found<Key, Value>(map: Map<Key, Value>, key: Key): Value {
  const value = map.get(key);
  if (!value) throw new Error(`it does not know ${key}`);
  return value;
}
