import type { ScoredToken, TokenUpdate } from "../engine/engine.ts";
import { ChoiceMeter } from "../metrics/choice-meter.ts";
import { RequestTrace } from "../metrics/request-trace.ts";
import { BeamSearch } from "./beams/search.ts";
import { appendPiece, type Choice, totalUsage, type Usage } from "./choice.ts";
import { ChoiceBuilder } from "./choice-builder.ts";
import { blamingPolicies } from "./policies.ts";
import type { GenerationRequest } from "./request.ts";
import type { ServedModel } from "./served-model.ts";
import { checkRoom, type Job, siblingsOf, toTokenRequests } from "./token-requests.ts";

/** Returns a promise to make the next piece wait. The engine goes on meanwhile. */
export type PieceSink = (piece: Choice) => Promise<void> | undefined;

/** One choice on its way through the engine. */
interface Run {
  job: Job;
  /** Among the choices of its prompt. */
  place: number;
  builder: ChoiceBuilder;
  meter: ChoiceMeter;
  /** Its own, so that a failure in one choice can free the others. */
  controller: AbortController;
}

/** The choices of one prompt. The siblings go to the engine once the leader has put the prompt in the prefix cache. */
interface Family {
  leader: Run;
  updates: AsyncIterable<TokenUpdate>;
  heldBack: Run[];
  /** If set, it gives all the choices. */
  search?: BeamSearch;
}

/** A request that the engine has accepted. Read it once, with `stream` or `collect`. */
export class Generation {
  private readonly runs: Run[] = [];
  private readonly families: Family[] = [];
  private readonly usages: Usage[] = [];
  private readonly tokens = { prompt: 0, cached: 0, completion: 0 };
  private readonly onAbort = () => {
    for (const { meter } of this.runs) meter.abandoned();
    this.abort(this.signal.reason);
  };

  private constructor(
    private readonly model: ServedModel,
    private readonly signal: AbortSignal,
    private readonly choicesPerPrompt: number,
  ) {}

  /** Whatever can be refused is refused here, before a reply has begun. Aborting the signal frees the request. */
  static async start(
    model: ServedModel,
    request: GenerationRequest,
    signal: AbortSignal,
    trace = new RequestTrace(),
  ): Promise<Generation> {
    const jobs = await toTokenRequests(model, request, signal);
    signal.throwIfAborted();
    // The queue may have filled while the prompts were tokenized.
    checkRoom(model, request);
    const generation = new Generation(model, signal, request.n ?? 1);
    try {
      for (const [place, job] of jobs.entries()) {
        generation.addFamily({ ...job, requestId: trace.id, admitted: place > 0 }, request, trace);
      }
    } catch (error) {
      generation.abort(error);
      throw error;
    }
    trace.tokens = generation.tokens;
    signal.addEventListener("abort", generation.onAbort);
    return generation;
  }

  /** Of the whole request, once each choice has had its last piece. */
  get usage(): Usage {
    return totalUsage(this.usages, this.choicesPerPrompt);
  }

  /** Hands over the pieces of all choices as they come. */
  async stream(sink: PieceSink): Promise<Usage> {
    try {
      await Promise.all(this.families.map((family) => this.relayFamily(family, sink)));
      return this.usage;
    } catch (error) {
      for (const { meter } of this.runs) meter.failed(error);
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

  private addFamily(first: Job, request: GenerationRequest, trace: RequestTrace): void {
    const { engine, text, tallies } = this.model;
    const [leader, ...heldBack] = [first, ...siblingsOf(first, this.choicesPerPrompt)].map((job, place) => ({
      job,
      place,
      builder: new ChoiceBuilder(text.tokenizer, request, this.runs.length + place, job),
      meter: new ChoiceMeter(tallies, trace),
      controller: new AbortController(),
    }));
    this.runs.push(leader, ...heldBack);
    const search = first.beams && new BeamSearch(engine, first, first.beams, leader.controller.signal);
    this.families.push({ leader, updates: this.submit(leader, search), heldBack, search });
    this.countHeldBack(leader, heldBack.length);
    this.tokens.prompt += first.prompt.length;
  }

  private submit({ job, place, controller }: Run, search: BeamSearch | undefined): AsyncIterable<TokenUpdate> {
    return search?.updatesOf(place) ?? blamingPolicies(() => this.model.engine.generate(job, controller.signal));
  }

  private countHeldBack({ job }: Run, change: number): void {
    this.model.tallies.heldBack[job.background ? "background" : "live"] += change;
  }

  private takeHeldBack({ leader, heldBack }: Family): Run[] {
    this.countHeldBack(leader, -heldBack.length);
    return heldBack.splice(0);
  }

  private relayFamily(family: Family, sink: PieceSink): Promise<void> {
    return new Promise((resolve, reject) => {
      let unfinished = 1 + family.heldBack.length;
      const follow = (relaying: Promise<void>) => relaying.then(() => --unfinished === 0 && resolve(), reject);
      const relaySibling = async (run: Run, promptScores: ScoredToken[] | undefined) => {
        run.meter.released();
        await this.relay(run, this.submit(run, family.search), sink, (first) => ({ ...first, promptScores }));
      };
      follow(
        this.relay(family.leader, family.updates, sink, (first) => {
          this.tokens.cached += first.cachedTokens;
          for (const run of this.takeHeldBack(family)) follow(relaySibling(run, first.promptScores));
          return first;
        }),
      );
    });
  }

  private async relay(
    { builder, meter }: Run,
    updates: AsyncIterable<TokenUpdate>,
    sink: PieceSink,
    onFirst: (update: TokenUpdate) => TokenUpdate,
  ): Promise<void> {
    let piece: Choice | undefined;
    for await (const update of updates) {
      piece = builder.next(piece ? update : onFirst(update));
      meter.count(piece, update.queueSeconds);
      this.tokens.completion += piece.tokens.length;
      // Leaving the loop frees the request before the last piece waits for a slow reader.
      if (piece.finish) break;
      const waiting = sink(piece);
      if (!waiting) continue;
      await waiting;
      meter.stalled();
    }
    if (!piece?.finish) throw new Error("The engine ended a request without saying why.");
    this.usages[piece.index] = piece.usage;
    await sink(piece);
  }

  private abort(reason: unknown): void {
    for (const family of this.families) this.takeHeldBack(family);
    for (const { controller } of this.runs) controller.abort(reason);
  }
}
