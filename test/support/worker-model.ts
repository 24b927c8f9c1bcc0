import assert from "node:assert/strict";
import type { CacheGroup } from "../../common/model/cache-layout.ts";
import type { ScoredToken, TokenRequest } from "../../coordinator/engine/engine.ts";
import type {
  Assignment,
  Chunk,
  ChunkResult,
  Fork,
  SequenceToOpen,
  StepPlan,
} from "../../proto/generated/headshard/worker/v1/worker.ts";

const VOCABULARY = 7;
/** Makes the logits of its row and all later ones not finite. */
export const POISON_TOKEN = 999;
/** With this seed, seven draws in eight repeat the token three places back. */
export const REPEATING_SEED = 77n;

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
  const random = [...tokens, promptLength, ...Buffer.from(seed)].reduce(mix, entry) >>> 8;
  const repeats = seed === String(REPEATING_SEED) && random % 8 > 0;
  return (repeats ? tokens.at(-3) : undefined) ?? random % VOCABULARY;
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

interface Block {
  group: number;
  entries: number[];
}

interface OpenSequence {
  opening: SequenceToOpen;
  /** For each group, by index. */
  blocks: Map<number, Block>[];
  tokens: number[];
  /** What its blocks must hold, worked out from its tokens alone. */
  entries: number[];
}

type Limits = Pick<Assignment, "blockSize" | "tokenSplit" | "maxBatchedTokens" | "maxSequences"> & {
  poolBlocks: number;
};

/** Applies plans as the wire contract words them, and throws on any that the ranks could not carry out. */
export class WorkerModel {
  scoredRows = 0;
  private readonly cache = new Map<number, Block>();
  private readonly open = new Map<number, OpenSequence>();
  private readonly failed = new Set<OpenSequence>();
  private readonly blockTokens: number;

  constructor(
    private readonly limits: Limits,
    private readonly groups: readonly CacheGroup[],
  ) {
    this.blockTokens = limits.blockSize * limits.tokenSplit;
  }

  /** In blocks of one layer. Counted afresh from what is reachable, with no reference counts to get wrong. */
  usage(): { free: number; held: number; cached: number } {
    const cost = (blocks: Block[]) => blocks.reduce((sum, { group }) => sum + this.groups[group].layers.length, 0);
    const inUse = new Set([...this.open.values()].flatMap(({ blocks }) => blocks.flatMap((own) => [...own.values()])));
    const [held, cached] = [cost([...inUse]), cost([...this.cache.values()].filter((block) => !inUse.has(block)))];
    const pool = this.limits.poolBlocks * this.groups.flatMap(({ layers }) => layers).length;
    return { free: pool - held - cached, held, cached };
  }

  apply(plan: StepPlan): ChunkResult[] {
    for (const { blockId, sequenceId, index, group } of plan.cacheBlocks) {
      const sequence = this.sequence(sequenceId);
      const block = sequence.blocks[group].get(index);
      assert(block?.entries.length === this.blockTokens, "only a full block can be cached");
      assert(!this.failed.has(sequence), "a sequence that was not finite is cached");
      assert(!this.cache.has(blockId), "a block id is in use");
      assert(![...this.cache.values()].includes(block), "a block is cached twice");
      this.cache.set(blockId, block);
    }
    for (const { sequenceId, group, beforeIndex } of plan.releaseBlocks) {
      const blocks = this.sequence(sequenceId).blocks[group];
      assert(blocks.has(beforeIndex - 1), "a released block is not held");
      for (const index of blocks.keys()) if (index < beforeIndex) blocks.delete(index);
    }
    for (const id of plan.closeSequences) assert(this.open.delete(id), "a closed sequence is not open");
    for (const opening of plan.openSequences) this.openSequence(opening);
    for (const id of plan.evictBlocks) assert(this.cache.delete(id), "an evicted block is not cached");
    assert.equal(new Set(plan.chunks.map((chunk) => chunk.sequenceId)).size, plan.chunks.length);
    assert(plan.chunks.flatMap((chunk) => chunk.tokens).length <= this.limits.maxBatchedTokens, "over the budget");
    for (const { sequenceId, fork } of plan.openSequences)
      if (fork) this.copyLastBlock(this.sequence(sequenceId), fork);
    for (const { sequenceId, position } of [...plan.pauses, ...plan.chunks])
      this.rollBack(this.sequence(sequenceId), position);
    const results = plan.chunks.map((chunk) => this.compute(chunk));
    assert(this.usage().free >= 0, "the pool is exceeded");
    return results;
  }

  private sequence(id: number): OpenSequence {
    return this.open.get(id) ?? assert.fail("a sequence is not open");
  }

  private openSequence(opening: SequenceToOpen): void {
    const { sequenceId, cachedBlocks, cachedTokens } = opening;
    assert(!this.open.has(sequenceId), "a sequence id is in use");
    assert.equal(cachedBlocks.length, this.groups.length);
    assert.equal(cachedTokens.length % this.blockTokens, 0);
    const cached = (id: number) => this.cache.get(id) ?? assert.fail("a block is not cached");
    const end = cachedTokens.length / this.blockTokens;
    const blocks = cachedBlocks.map(({ ids }) => new Map(ids.map((id, at) => [end - ids.length + at, cached(id)])));
    const entries: number[] = [];
    for (const token of cachedTokens) entries.push(entryAfter(entries, token));
    this.open.set(sequenceId, { opening, blocks, tokens: [...cachedTokens], entries });
    assert(this.open.size <= this.limits.maxSequences, "too many sequences are open");
  }

  private copyLastBlock(child: OpenSequence, { parentId, position }: Fork): void {
    const parent = this.sequence(parentId);
    const start = child.tokens.length;
    assert(parent.tokens.length === position && start < position && position < start + this.blockTokens, "a bad fork");
    assert.deepEqual(child.tokens, parent.tokens.slice(0, start));
    for (const [group, own] of parent.blocks.entries()) {
      const { entries } = own.get(start / this.blockTokens) ?? assert.fail("a parent lacks its last block");
      child.blocks[group].set(start / this.blockTokens, { group, entries: [...entries] });
    }
    [child.tokens, child.entries] = [[...parent.tokens], [...parent.entries]];
  }

  private rollBack({ blocks, tokens, entries }: OpenSequence, position: number): void {
    assert(position <= tokens.length, "a chunk leaves a gap");
    tokens.length = position;
    entries.length = position;
    for (const own of blocks) {
      for (const [index, block] of own) {
        const kept = Math.max(0, position - index * this.blockTokens);
        if (kept >= block.entries.length) continue;
        assert(![...this.cache.values()].includes(block), "a cached block holds a rejected draft");
        block.entries.length = kept;
        if (kept === 0) own.delete(index);
      }
    }
  }

  /** Each group must hold the right entries for all that the token at `position` sees, and no block before them. */
  private checkVisible({ blocks, entries, opening }: OpenSequence, position: number): void {
    for (const [group, { window = Number.POSITIVE_INFINITY }] of this.groups.entries()) {
      const earliest = Math.max(0, position - window + 1);
      for (let seen = earliest; seen < position; seen++) {
        const block = blocks[group].get(Math.floor(seen / this.blockTokens));
        assert(block?.group === group, "a token needs a block that is not held");
        assert(Object.is(block.entries[seen % this.blockTokens], entries[seen]), "a block holds another's entry");
      }
      // A fork opens with the window of its cached tokens.
      if (position === opening.fork?.position) continue;
      for (const index of blocks[group].keys()) assert((index + 1) * this.blockTokens > earliest, "a block outstays");
    }
  }

  private append({ blocks, tokens, entries }: OpenSequence, token: number): void {
    const index = Math.floor(tokens.length / this.blockTokens);
    const entry = entryAfter(entries, token);
    for (const [group, own] of blocks.entries()) {
      if (tokens.length % this.blockTokens === 0) own.set(index, { group, entries: [] });
      (own.get(index) ?? assert.fail("the last block was released")).entries.push(entry);
    }
    entries.push(entry);
    tokens.push(token);
  }

  private compute(chunk: Chunk): ChunkResult {
    const sequence = this.sequence(chunk.sequenceId);
    const { tokens, entries, opening } = sequence;
    const rowCount = chunk.scoreTargets.length + (chunk.sample ? 1 + chunk.draftCount : 0);
    assert(chunk.tokens.length >= Math.max(1, rowCount), "a chunk has too few rows");
    this.checkVisible(sequence, chunk.position);
    for (const token of chunk.tokens) this.append(sequence, token);
    const firstRow = tokens.length - rowCount;
    const rows = entries.slice(firstRow);
    if (rows.some(Number.isNaN)) {
      this.failed.add(sequence);
      return { tokens: [], notFinite: true };
    }
    this.scoredRows += chunk.scoreTargets.length;
    const results = rows.map((entry, row) => {
      const before = tokens.slice(0, firstRow + row + 1);
      const token = chunk.scoreTargets[row] ?? draw(entry, before, opening.promptLength, opening.sampling?.seed ?? "");
      const { logprob, top } = scoreOf(entry, token, chunk.topLogprobs ?? 0);
      return { token, logprob, topTokens: top.map((one) => one.token), topLogprobs: top.map((one) => one.logprob) };
    });
    return { tokens: results, notFinite: false };
  }
}
