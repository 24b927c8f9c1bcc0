import assert from "node:assert/strict";
import type { ScoredToken, TokenRequest } from "../../coordinator/engine/engine.ts";
import type {
  Assignment,
  Chunk,
  ChunkResult,
  SequenceToOpen,
  StepPlan,
} from "../../proto/generated/headshard/worker/v1/worker.ts";

const VOCABULARY = 7;
/** Makes the logits of its row and all later ones not finite. */
export const POISON_TOKEN = 999;

function mix(state: number, value: number): number {
  const product = Math.imul(state ^ (value + 0x9e3779b9), 0x85ebca6b);
  return Math.imul(product ^ (product >>> 15), 0xc2b2ae35) >>> 0;
}

/** A stand-in for a transformer: a position's KV depends on its token and on every KV entry before it. */
function entryAfter(entries: number[], token: number): number {
  if (token === POISON_TOKEN || entries.some(Number.isNaN)) return Number.NaN;
  return mix(entries.reduce(mix, 1), token);
}

const logprobOf = (entry: number, token: number): number => -((mix(entry, token) % 1024) + 1) / 64;

function scoreOf(entry: number, token: number, alternatives: number): Required<ScoredToken> {
  const top = Array.from({ length: alternatives }, (_, other) => ({ token: other, logprob: logprobOf(entry, other) }));
  return { token, logprob: logprobOf(entry, token), top };
}

/** Like penalties, it reads the tokens so far and where the prompt ends. */
function draw(entry: number, tokens: number[], promptLength: number, seed: string): number {
  return ([...tokens, promptLength, ...Buffer.from(seed)].reduce(mix, entry) >>> 8) % VOCABULARY;
}

export interface Answer {
  promptScores?: ScoredToken[];
  tokens: ScoredToken[];
  finish?: "stop" | "length" | "error";
}

/** What the stand-in gives one request, with no blocks, batch or cache. */
export function answerAlone(request: TokenRequest): Answer {
  const { prompt, maxTokens, topLogprobs } = request;
  const score = (entry: number, token: number) =>
    topLogprobs === undefined ? { token } : scoreOf(entry, token, topLogprobs);
  const tokens = [...prompt];
  const entries: number[] = [];
  for (const token of prompt) entries.push(entryAfter(entries, token));
  const scoredRows = request.scorePrompt ? entries.slice(0, -1) : [];
  if ((maxTokens > 0 ? entries : scoredRows).some(Number.isNaN)) return { tokens: [], finish: "error" };

  const answer: Answer = { tokens: [], finish: "length" };
  if (request.scorePrompt) answer.promptScores = scoredRows.map((entry, row) => score(entry, prompt[row + 1]));
  while (answer.tokens.length < maxTokens) {
    const entry = entries[entries.length - 1];
    const token = draw(entry, tokens, prompt.length, request.sampling.seed.toString());
    answer.tokens.push(score(entry, token));
    if (request.stopTokens.has(token)) return { ...answer, finish: "stop" };
    tokens.push(token);
    entries.push(entryAfter(entries, token));
  }
  return answer;
}

type Block = number[];
type Limits = Pick<Assignment, "blockSize" | "poolBlocks" | "maxBatchedTokens" | "maxSequences">;

/** Applies plans as the wire contract words them, and throws on any that a rank could not carry out. */
export class WorkerModel {
  scoredRows = 0;
  private readonly cache = new Map<number, Block>();
  private readonly open = new Map<
    number,
    { opening: SequenceToOpen; blocks: Block[]; tokens: number[]; bad: boolean }
  >();

  constructor(private readonly limits: Limits) {}

  /** Counted afresh from what is reachable, with no reference counts to get wrong. */
  usage(): { free: number; held: number; cached: number } {
    const held = new Set([...this.open.values()].flatMap((sequence) => sequence.blocks));
    const cached = [...this.cache.values()].filter((block) => !held.has(block)).length;
    return { free: this.limits.poolBlocks - held.size - cached, held: held.size, cached };
  }

  apply(plan: StepPlan): ChunkResult[] {
    for (const { blockId, sequenceId, index } of plan.cacheBlocks) {
      const { blocks, bad } = this.sequence(sequenceId);
      assert.equal(blocks[index]?.length, this.limits.blockSize, "only a full block can be cached");
      assert(!bad, "a sequence that was not finite is cached");
      assert(!this.cache.has(blockId), "a block id is in use");
      assert(![...this.cache.values()].includes(blocks[index]), "a block is cached twice");
      this.cache.set(blockId, blocks[index]);
    }
    for (const id of plan.closeSequences) assert(this.open.delete(id), "a closed sequence is not open");
    for (const opening of plan.openSequences) {
      assert(!this.open.has(opening.sequenceId), "a sequence id is in use");
      const blocks = opening.cachedBlockIds.map((id) => this.cache.get(id) ?? assert.fail("a block is not cached"));
      assert.equal(opening.cachedTokens.length, blocks.length * this.limits.blockSize);
      this.open.set(opening.sequenceId, { opening, blocks, tokens: [...opening.cachedTokens], bad: false });
      assert(this.open.size <= this.limits.maxSequences, "too many sequences are open");
    }
    for (const id of plan.evictBlocks) assert(this.cache.delete(id), "an evicted block is not cached");
    assert.equal(new Set(plan.chunks.map((chunk) => chunk.sequenceId)).size, plan.chunks.length);
    assert(plan.chunks.flatMap((chunk) => chunk.tokens).length <= this.limits.maxBatchedTokens, "over the budget");
    const results = plan.chunks.map((chunk) => this.compute(chunk));
    assert(this.usage().free >= 0, "the pool is exceeded");
    return results;
  }

  private sequence(id: number) {
    return this.open.get(id) ?? assert.fail("a sequence is not open");
  }

  private compute(chunk: Chunk): ChunkResult {
    const sequence = this.sequence(chunk.sequenceId);
    const { blocks, tokens, opening } = sequence;
    const rowCount = chunk.scoreTargets.length + (chunk.sample ? 1 : 0);
    assert(chunk.tokens.length >= Math.max(1, rowCount), "a chunk has too few rows");
    for (const token of chunk.tokens) {
      if (tokens.length % this.limits.blockSize === 0) blocks.push([]);
      blocks[blocks.length - 1].push(entryAfter(blocks.flat(), token));
      tokens.push(token);
    }
    const rows = blocks.flat().slice(tokens.length - rowCount);
    sequence.bad ||= rows.some(Number.isNaN);
    if (sequence.bad) return { tokens: [], notFinite: true };
    this.scoredRows += chunk.scoreTargets.length;
    const results = rows.map((entry, row) => {
      const token = chunk.scoreTargets[row] ?? draw(entry, tokens, opening.promptLength, opening.sampling?.seed ?? "");
      const { logprob, top } = scoreOf(entry, token, chunk.topLogprobs ?? 0);
      return { token, logprob, topTokens: top.map((one) => one.token), topLogprobs: top.map((one) => one.logprob) };
    });
    return { tokens: results, notFinite: false };
  }
}
