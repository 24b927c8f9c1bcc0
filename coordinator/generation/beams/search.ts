import type { Branch, Engine, ScoredToken, TokenRequest, TokenUpdate } from "../../engine/engine.ts";
import { type BeamSettings, CANDIDATES_PER_PLACE } from "./settings.ts";

/** A reply so far, as its last token and the beam that it extends. */
interface Beam {
  parent?: Beam;
  last?: ScoredToken;
  /** Of all its tokens. */
  logprob: number;
}

interface Candidate extends Beam {
  last: ScoredToken;
  /** The parent's, and what that said. */
  branch: Branch;
  update: TokenUpdate;
}

interface Ended {
  beam: Candidate;
  score: number;
  finish: "stop" | "length";
}

/** Finds the likeliest replies to one prompt, by vLLM's rules. It starts at once, and runs whether or not it is read. */
export class BeamSearch {
  private live: { beam: Beam; branch: Branch }[];
  private ended: Ended[] = [];
  private readonly opening: Promise<TokenUpdate>;
  private readonly finished: Promise<void>;

  /** Throws as `Engine.branch` does. */
  constructor(
    engine: Pick<Engine, "branch">,
    private readonly request: TokenRequest,
    private readonly settings: BeamSettings,
    signal: AbortSignal,
  ) {
    const topLogprobs = Math.max(request.topLogprobs ?? 0, CANDIDATES_PER_PLACE * settings.width);
    // The engine's own draw is never used, so it should cost as little as it can.
    const sampling = {
      ...request.sampling,
      temperature: 0,
      repetitionPenalty: 1,
      frequencyPenalty: 0,
      presencePenalty: 0,
    };
    const root = engine.branch({ ...request, topLogprobs, sampling, stopTokens: new Set() }, signal);
    this.live = [{ beam: { logprob: 0 }, branch: root }];
    this.opening = root.next();
    this.finished = this.run().finally(() => {
      for (const { branch } of this.live) branch.close();
    });
    // Its readers get the failure, but may come later.
    this.finished.catch(() => {});
  }

  /** For the reply in this place, best first: an update with no tokens once the prompt is computed, and then one with all. */
  async *updatesOf(place: number): AsyncGenerator<TokenUpdate> {
    const { promptScores, kv, ...first } = await this.opening;
    const cachedTokens = place === 0 ? first.cachedTokens : this.request.prompt.length;
    yield { tokens: [], promptScores, cachedTokens, kv, queueSeconds: place === 0 ? first.queueSeconds : 0 };
    await this.finished;
    const { beam, finish } = this.ended[place];
    yield { tokens: tokensOf(beam), cachedTokens, kv: beam.update.kv, finish };
  }

  private async run(): Promise<void> {
    const { stopTokens, maxTokens } = this.request;
    let updates = [await this.opening];
    for (let length = 1; ; length++) {
      const candidates = this.candidatesFrom(updates);
      const ends = ({ last }: Candidate) => stopTokens.has(last.token);
      const chosen = candidates.filter((candidate) => !ends(candidate)).slice(0, this.settings.width);
      this.end(candidates.filter(ends), length - 1, "stop");
      if (length === maxTokens) return this.end(chosen, length, "length");
      if (chosen.length === 0 || this.isHopeless(chosen[0], length)) return;
      this.extend(chosen);
      updates = await Promise.all(this.live.map(({ branch }) => branch.next()));
    }
  }

  /** Likeliest first. */
  private candidatesFrom(updates: readonly TokenUpdate[]): Candidate[] {
    const candidates = this.live.flatMap(({ beam: parent, branch }, place) => {
      const update = updates[place];
      const { top = [] } = update.tokens[0];
      const listed = top.slice(0, this.request.topLogprobs ?? 0);
      return top.slice(0, CANDIDATES_PER_PLACE * this.settings.width).map((next) => {
        return { parent, last: { ...next, top: listed }, logprob: parent.logprob + next.logprob, branch, update };
      });
    });
    return candidates.sort((one, other) => other.logprob - one.logprob);
  }

  /** `length` leaves out an end token. The prompt counts too, as in vLLM. */
  private score({ logprob }: Beam, length: number): number {
    return logprob / (this.request.prompt.length + length) ** this.settings.lengthPenalty;
  }

  private end(beams: readonly Candidate[], length: number, finish: Ended["finish"]): void {
    const all = [...this.ended, ...beams.map((beam) => ({ beam, finish, score: this.score(beam, length) }))];
    this.ended = all.sort((one, other) => other.score - one.score).slice(0, this.settings.width);
  }

  /** It could not take a place even if all its further tokens were certain, so stopping changes no result. */
  private isHopeless(beam: Beam, length: number): boolean {
    const worst = this.ended.at(this.settings.width - 1);
    const best = Math.max(this.score(beam, length), this.score(beam, this.request.maxTokens));
    return worst !== undefined && best <= worst.score;
  }

  /** A beam's likeliest child goes on in its branch. Those go last, since the last of them sets off the next step. */
  private extend(chosen: readonly Candidate[]): void {
    const heirs = new Set(chosen.filter((beam) => beam === chosen.find(({ branch }) => branch === beam.branch)));
    for (const { branch } of this.live) if (!chosen.some((beam) => beam.branch === branch)) branch.close();
    this.live = chosen.map((candidate) => {
      const { branch, update, ...beam } = candidate;
      return { beam, branch: heirs.has(candidate) ? branch : branch.fork(beam.last.token) };
    });
    for (const { branch, last } of heirs) branch.choose(last.token);
  }
}

function tokensOf(end: Beam): ScoredToken[] {
  const tokens: ScoredToken[] = [];
  for (let beam: Beam | undefined = end; beam?.last; beam = beam.parent) tokens.push(beam.last);
  return tokens.reverse();
}
