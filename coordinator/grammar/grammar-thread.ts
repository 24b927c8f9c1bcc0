import { Worker } from "node:worker_threads";
import { grammarThreadEntry, packageRoot } from "../../common/installation.ts";
import type { GrammarState } from "../engine/engine.ts";
import type { GrammarSource } from "./notation/rules.ts";
import type { Answer, Notice, Question } from "./thread/messages.ts";
import type { TokenTable } from "./token-table.ts";

const GRAMMARS_KEPT = 32;
/** WebAssembly never gives memory back, so an unused thread ends. */
const IDLE_MS = 10 * 60_000;

/** The engine crashed, ran out of memory or took too long over this very question. */
export class EngineFailure extends Error {}

/** It did so over another, so this one may be asked again elsewhere. */
export class ThreadLost extends Error {}

/** In seconds. */
export type Deadlines = Record<Question["kind"], number>;

interface Asked {
  kind: Question["kind"];
  resolve(state: GrammarState): void;
  reject(error: Error): void;
}

/** A thread that runs the engine. It keeps the process alive only while it has questions. */
export class GrammarThread {
  hasEnded = false;
  /** Replies that count on it. */
  cursors = 0;
  private readonly worker: Worker;
  private readonly asked: Asked[] = [];
  /** Each grammar's first state. The least recently used comes first. */
  private readonly grammars = new Map<string, Promise<GrammarState>>();
  private readonly compiling = new Set<string>();
  private timer?: NodeJS.Timeout;

  constructor(
    table: TokenTable,
    private readonly deadlines: Deadlines,
  ) {
    this.worker = new Worker(grammarThreadEntry, { workerData: { packageRoot, table }, execArgv: [] });
    this.worker.on("message", (answer: Answer) => this.take(answer));
    this.worker.on("error", (error) => this.end(`failed: ${error.message}`));
    this.worker.on("exit", () => this.end("stopped"));
  }

  get compilations(): number {
    return this.compiling.size;
  }

  /** It has the grammar, or is working on it, and nothing else would keep a reply waiting. */
  offers(key: string): boolean {
    return this.compiling.has(key) || (this.grammars.has(key) && this.compiling.size === 0);
  }

  has(key: string): boolean {
    return this.grammars.has(key);
  }

  compile(key: string, source: GrammarSource): Promise<GrammarState> {
    const { grammars, compiling } = this;
    let first = grammars.get(key);
    if (!first) {
      compiling.add(key);
      first = this.ask({ kind: "compile", key, source }).finally(() => compiling.delete(key));
    }
    grammars.delete(key);
    grammars.set(key, first);
    for (const oldest of grammars.keys()) {
      if (grammars.size <= GRAMMARS_KEPT || compiling.has(oldest)) break;
      grammars.delete(oldest);
      this.tell({ kind: "forget", key: oldest });
    }
    return first;
  }

  ask(question: Question): Promise<GrammarState> {
    if (this.hasEnded) return Promise.reject(new ThreadLost());
    return new Promise((resolve, reject) => {
      if (this.asked.push({ kind: question.kind, resolve, reject }) === 1) this.watch();
      this.worker.postMessage(question);
    });
  }

  tell(notice: Notice): void {
    if (!this.hasEnded) this.worker.postMessage(notice);
  }

  private take(answer: Answer): void {
    if ("failure" in answer) this.end(`failed: ${answer.failure}`);
    if ("failure" in answer || this.hasEnded) return;
    this.asked.shift()?.resolve(answer);
    this.watch();
  }

  /** Times the question that the thread is working on, or its idleness. */
  private watch(): void {
    const seconds = this.asked.length > 0 ? this.deadlines[this.asked[0].kind] : undefined;
    clearTimeout(this.timer);
    this.worker.unref();
    this.timer =
      seconds === undefined
        ? setTimeout(() => this.end("was idle"), IDLE_MS).unref()
        : setTimeout(() => this.end(`took more than ${seconds} s`), 1000 * seconds);
  }

  private end(reason: string): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    clearTimeout(this.timer);
    void this.worker.terminate();
    const [culprit, ...others] = this.asked.splice(0);
    culprit?.reject(new EngineFailure(`the grammar engine ${reason}`));
    for (const { reject } of others) reject(new ThreadLost());
  }
}
