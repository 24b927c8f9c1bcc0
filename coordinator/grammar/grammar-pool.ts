import { createHash } from "node:crypto";
import { type Grammar, type GrammarCursor, type GrammarState, OverloadedError } from "../engine/engine.ts";
import { limits } from "../generation/limits.ts";
import { type Deadlines, GrammarThread, ThreadLost } from "./grammar-thread.ts";
import type { GrammarSource } from "./notation/rules.ts";
import type { TokenTable } from "./token-table.ts";

const DEADLINES: Deadlines = {
  compile: limits.compileSeconds,
  start: limits.compileSeconds,
  advance: limits.maskSeconds,
};

async function despiteLosses<Result>(attempt: () => Promise<Result>): Promise<Result> {
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof ThreadLost)) throw error;
    }
  }
}

/**
 * A compiled grammar cannot leave its thread, so a new one goes to a thread that no reply is using, while there may be one.
 * Threads hold nothing that cannot be rebuilt from a reply's tokens.
 */
export class GrammarPool {
  private threads: GrammarThread[] = [];
  private cursorCount = 0;

  constructor(
    private readonly table: TokenTable,
    private readonly mostThreads: number = limits.grammarThreads,
    private readonly deadlines = DEADLINES,
  ) {}

  /** Throws an EngineFailure, or an OverloadedError if too many grammars wait. */
  async compile(source: GrammarSource): Promise<Grammar> {
    const key = createHash("sha256").update(`${source.stringLengths}\n${source.ebnf}`).digest("hex");
    const waiting = this.living.reduce((sum, { compilations }) => sum + compilations, 0);
    if (waiting >= limits.waitingGrammars && !this.living.some((thread) => thread.has(key))) {
      throw new OverloadedError(`${waiting} grammars are waiting to be compiled`);
    }
    const first = await despiteLosses(() => this.threadFor(key).compile(key, source));
    return { first, open: () => this.open(key, source) };
  }

  private get living(): GrammarThread[] {
    this.threads = this.threads.filter(({ hasEnded }) => !hasEnded);
    return this.threads;
  }

  private threadFor(key: string): GrammarThread {
    const { living } = this;
    const best =
      living.find((thread) => thread.offers(key)) ??
      living.find(({ cursors, compilations }) => cursors + compilations === 0);
    if (best) return best;
    if (living.length < this.mostThreads) {
      const thread = new GrammarThread(this.table, this.deadlines);
      living.push(thread);
      return thread;
    }
    const load = ({ cursors, compilations }: GrammarThread) => cursors + compilations;
    return (
      living.find((thread) => thread.has(key)) ??
      living.reduce((least, other) => (load(other) < load(least) ? other : least))
    );
  }

  private open(key: string, source: GrammarSource): GrammarCursor {
    const cursor = this.cursorCount++;
    const tokens: number[] = [];
    let [started, closed] = [false, false];
    // Holding a thread from now on keeps other grammars' compiling away from it.
    let thread = this.living.find((candidate) => candidate.offers(key));
    if (thread) thread.cursors++;

    const attempt = async (token: number): Promise<GrammarState> => {
      if (closed) throw new Error("the reply has ended");
      if (!thread || thread.hasEnded) {
        [thread, started] = [this.threadFor(key), false];
        thread.cursors++;
      }
      if (started) return thread.ask({ kind: "advance", cursor, token });
      started = true;
      // Asked together, so that the grammar cannot be forgotten in between.
      const [, state] = await Promise.all([
        thread.compile(key, source),
        thread.ask({ kind: "start", key, cursor, tokens }),
      ]);
      return state;
    };
    return {
      advance: (token) => {
        tokens.push(token);
        return despiteLosses(() => attempt(token));
      },
      close: () => {
        if (closed) return;
        closed = true;
        thread?.tell({ kind: "close", cursor });
        if (thread) thread.cursors--;
      },
    };
  }
}
