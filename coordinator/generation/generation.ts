import type { TokenUpdate } from "../engine/engine.ts";
import { appendPiece, type Choice, totalUsage, type Usage } from "./choice.ts";
import { ChoiceBuilder } from "./choice-builder.ts";
import { blamingPolicies } from "./policies.ts";
import type { GenerationRequest } from "./request.ts";
import type { ServedModel } from "./served-model.ts";
import { toTokenRequests } from "./token-requests.ts";

/** Returns a promise to make the next piece wait. The engine goes on meanwhile. */
export type PieceSink = (piece: Choice) => Promise<void> | undefined;

/** A request that the engine has accepted. Read it once, with `stream` or `collect`. */
export class Generation {
  private readonly choices: { builder: ChoiceBuilder; updates: AsyncIterable<TokenUpdate> }[] = [];
  /** One for each choice, so that a failure in one can free the others. */
  private readonly controllers: AbortController[] = [];
  private readonly signal: AbortSignal;
  private readonly onAbort = () => this.abort(this.signal.reason);

  private constructor(signal: AbortSignal) {
    this.signal = signal;
    signal.addEventListener("abort", this.onAbort);
  }

  /** Whatever can be refused is refused here, before a reply has begun. Aborting the signal frees the request. */
  static async start(model: ServedModel, request: GenerationRequest, signal: AbortSignal): Promise<Generation> {
    const jobs = await toTokenRequests(model, request, signal);
    signal.throwIfAborted();
    const generation = new Generation(signal);
    try {
      for (const [index, job] of jobs.entries()) {
        const builder = new ChoiceBuilder(model.text.tokenizer, request, index, job);
        const controller = new AbortController();
        generation.controllers.push(controller);
        const updates = blamingPolicies(() => model.engine.generate(job, controller.signal));
        generation.choices.push({ builder, updates });
      }
    } catch (error) {
      generation.abort(error);
      throw error;
    }
    return generation;
  }

  /** Hands over the pieces of all choices as they come. */
  async stream(sink: PieceSink): Promise<Usage> {
    try {
      const usages = await Promise.all(this.choices.map(({ builder, updates }) => relay(updates, builder, sink)));
      return totalUsage(usages);
    } catch (error) {
      this.abort(error);
      throw error;
    } finally {
      this.signal.removeEventListener("abort", this.onAbort);
    }
  }

  async collect(): Promise<{ choices: Choice[]; usage: Usage }> {
    const choices: Choice[] = [];
    const usage = await this.stream((piece) => {
      if (choices[piece.index]) appendPiece(choices[piece.index], piece);
      else choices[piece.index] = piece;
    });
    return { choices, usage };
  }

  private abort(reason: unknown): void {
    for (const controller of this.controllers) controller.abort(reason);
  }
}

async function relay(updates: AsyncIterable<TokenUpdate>, builder: ChoiceBuilder, sink: PieceSink): Promise<Usage> {
  let last: Choice | undefined;
  for await (const update of updates) {
    const piece = builder.next(update);
    if (piece.finish) {
      // Leaving the loop frees the request before the last piece waits for a slow reader.
      last = piece;
      break;
    }
    const waiting = sink(piece);
    if (waiting) await waiting;
  }
  if (!last) throw new Error("The engine ended a request without saying why.");
  await sink(last);
  return last.usage;
}
