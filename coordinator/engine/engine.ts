import type { Reading } from "../../common/policies/reading/method.ts";
import type { Schedule } from "../../common/policies/retention/schedule.ts";
import type { DeviceKind } from "../../common/ranks/settings.ts";
import type { TokenSet } from "../../common/token-set.ts";
import type { TierCounts } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { WorkerAccess } from "../cluster/worker-server.ts";

export interface SamplingParams {
  /** 0 is greedy. */
  temperature: number;
  /** 0 keeps every token. */
  topK: number;
  topP: number;
  minP: number;
  repetitionPenalty: number;
  frequencyPenalty: number;
  presencePenalty: number;
  logitBias: ReadonlyMap<number, number>;
  /** Unsigned, 64 bits. */
  seed: bigint;
}

export interface RetentionRequest {
  name: string;
  schedule: Schedule;

  /** Put `kept` in the last update. */
  reportKept?: boolean;
}

export interface ReadingRequest {
  name: string;
  reading: Reading;
}

/** What a grammar allows at one place in a reply. */
export interface GrammarState {
  allowed: TokenSet;
  mayEnd: boolean;
}

/** One reply's place in a grammar. Each `advance` must settle before the next. */
export interface GrammarCursor {
  advance(token: number): Promise<GrammarState>;
  close(): void;
}

export interface Grammar {
  first: GrammarState;
  open(): GrammarCursor;
}

/** Limits which tokens are drawn. */
export interface Restriction {
  /** No stop token comes before so many others. */
  minTokens: number;
  allowed: TokenSet;
  allowsAll: boolean;
  grammar?: Grammar;
  /** The grammar starts after this token, and the reply cannot stop before. */
  afterToken?: number;
}

/** Already checked: ids are in the vocabulary, the prompt is not empty, and prompt + maxTokens fits `maxModelLen`. */
export interface TokenRequest {
  prompt: readonly number[];
  /** May be 0, to score a prompt. */
  maxTokens: number;
  sampling: SamplingParams;
  /** Such a token is delivered, then the request ends. Includes the model's end tokens unless they are ignored. */
  stopTokens: ReadonlySet<number>;
  restriction?: Restriction;
  /** Set to get log-probabilities, with this many likeliest alternatives. */
  topLogprobs?: number;
  /** Also score the prompt's tokens from the second on. Needs `topLogprobs`. */
  scorePrompt: boolean;
  /** Or from this one on. */
  scoreFrom?: number;
  prefill?: ReadingRequest;
  decode?: ReadingRequest;
  retention?: RetentionRequest;
  /** The prompt's last tokens that its policies treat as generated. */
  holdout?: number;
  /** Only requests with the same one share cached prefixes. */
  cacheSalt?: string;
  /** The client set no limit, so `maxTokens` may be lowered to what the pool holds. */
  openEnded?: boolean;
  /** Lower goes first. Default: 0. */
  priority?: number;
  /** Batch work: it gives way to every live request, and the queue's limits neither count nor refuse it. */
  background?: boolean;
  /** A further choice of a request that was accepted, which neither a full queue nor a drain may cut short. */
  admitted?: boolean;
  /** Set by `Engine.branch`. */
  steered?: boolean;
  /** For the log. */
  requestId?: string;
}

/** docs/policies.md says how each is counted. */
export interface KvUsage {
  denseBytes: number;
  heldBytes: number;
  prefillReadFraction: number;
  decodeReadFraction: number;
  /** Only from a model with thresholded attention. */
  skippedValueFraction?: number;
}

export interface KeptByUnit {
  layer: number;
  unit: number;
  positions: number[];
}

export interface ScoredToken {
  token: number;
  /** Present if the request set `topLogprobs`. Finite. */
  logprob?: number;
  top?: { token: number; logprob: number }[];
}

export interface TokenUpdate {
  /** In the first update only, if asked for: one entry for each scored prompt token, up to the last. */
  promptScores?: ScoredToken[];
  /** Empty only when `maxTokens` is 0. */
  tokens: ScoredToken[];
  /** Prompt tokens that came from the prefix cache. */
  cachedTokens: number;
  kv: KvUsage;
  /** Set in the last update. */
  finish?: "stop" | "length";
  kept?: KeptByUnit[];
  /** In the first update only: how long the request waited for its first step. */
  queueSeconds?: number;
}

/** A request that waits after each token but its last, for its reader to choose that token among the alternatives. */
export interface Branch {
  /** One token. Once at the start, and once after each `choose`. */
  next(): Promise<TokenUpdate>;
  choose(token: number): void;
  /** A copy that has chosen this token, and shares what KV it can. Neither a full queue nor a drain refuses it. */
  fork(token: number): Branch;
  /** Frees it, if it has not ended. */
  close(): void;
}

/** No replica can serve, or the server is shutting down. Another try may succeed. */
export class UnavailableError extends Error {}

/** The queue is full. */
export class OverloadedError extends Error {}

/** Workers died while they computed this request alone, so another try would only kill more. */
export class LethalRequestError extends Error {}

export interface RankStatus {
  rank: number;
  pid: number;
  host: string;
  device: string;
  deviceName: string;
  queryHeads: number[];
  cacheHeads: number[];
  kernelForm: string;
  weightBytes: number;
  poolBytes: number;
  /** Bytes in use in each tier. */
  kvBytes: { device: number; host: number; redis: number };
  /** Over all tiers. */
  pages: { free: number; held: number; cached: number };
  /** Present with offloading. */
  tierCounts?: TierCounts;
}

export interface ReplicaStatus {
  /** Stays the same when its group is formed again. */
  name: string;
  /** A draining replica finishes its requests and takes no more. */
  state: "starting" | "ready" | "draining" | "failed" | "stopped";
  /** Why it failed, or what its start is waiting for. */
  reason?: string;
  running: number;
  waiting: number;
  /** The share of the pool that running requests hold, from 0 to 1, and the pool's size. */
  kvUsage: number;
  poolBlocks: number;
  /** Times that its group has failed. This and the counts below run on through failures. */
  failures: number;
  preemptions: number;
  /** Guesses that speculative decoding has verified, and those of them that were right. */
  draftedTokens: number;
  acceptedTokens: number;
  /** Spent on scoring and evicting, by the slowest rank of each step. */
  policySeconds: number;
  ranks: RankStatus[];
}

/** Tokens in, tokens out. Text, stop strings and protocols lie above it. */
export interface Engine {
  /** Resolves once it can serve or is closed, or else to the reason why it never will. */
  readonly started: Promise<string | undefined>;
  /** The most tokens, prompt and output together, that one request may have, and what sets that limit. */
  readonly maxModelLen: number;
  readonly lengthLimitedBy: "context" | "pool";
  /** Throws an OverloadedError or an UnavailableError if so many live requests would be refused now. */
  checkRoom(count: number): void;
  /**
   * Queues the request at once, or throws as `checkRoom` does, or a UserError if its policy needs more than the pool.
   * Updates wait for the reader without holding up the batch. Aborting the signal, or leaving the iteration early,
   * frees the request; an abort makes the iteration throw the signal's reason.
   */
  generate(request: TokenRequest, signal: AbortSignal): AsyncIterable<TokenUpdate>;
  /** The same, for a request with no policy, restriction or penalty. The signal frees its forks too. */
  branch(request: TokenRequest, signal: AbortSignal): Branch;
  status(): ReplicaStatus[];
  /** Requests that wait for a replica to come back, and so are in no replica's counts. */
  readonly unplaced: number;
  /** Called whenever a replica's `state` changes. */
  onStateChange(listener: () => void): void;
  /** Refuses new requests, and resolves when the live ones have been read to their ends, or the time is up. */
  drain(timeoutMs: number): Promise<void>;
  /** Fails what is still running and waits for the workers to exit. */
  close(): Promise<void>;
}

/** Speculative decoding with drafts looked up in the sequence's own tokens. */
export interface SpeculativeConfig {
  /** The most drafts in one step of a sequence. */
  numSpeculativeTokens: number;
  /** The shortest and the longest ending that is looked up. */
  promptLookupMin: number;
  promptLookupMax: number;
}

export const DEFAULT_QUEUE_DEPTH = 1024;
export const DEFAULT_RECOVERY_TIMEOUT_SECONDS = 120;
export const DEFAULT_REDIS_TIMEOUT_SECONDS = 5;
export const DEFAULT_GPU_MEMORY_UTILIZATION = 0.9;

export interface EngineOptions {
  /** Where to listen for workers that run apart. Without it, the engine starts its own. */
  workers?: WorkerAccess;
  /** The ranks take the first of these that all can use. Default: the CPU. */
  devices?: DeviceKind[];
  /** The share of each GPU's memory that may be in use once its pool is. */
  gpuMemoryUtilization?: number;
  /** In seconds. */
  collectiveTimeout?: number;
  /** In seconds: how long requests wait when no replica is left. */
  recoveryTimeout?: number;
  tensorParallelSize: number;
  /** Replicas to start (default: 1) or, with `workers`, the most that may join (default: any number). */
  dataParallelSize?: number;
  /** Live requests that wait or run. Default: what the replicas can run, plus DEFAULT_QUEUE_DEPTH. */
  maxNumQueuedReqs?: number;
  /** New requests are refused while so many prompt tokens await their first token. */
  maxNumQueuedTokens?: number;
  /** Ranks that share each cache head by holding different tokens. */
  decodeContextParallelSize: number;
  /** Per rank. Default: the cores of its host, shared among the ranks there. */
  threads?: number;
  /** `--dtype float32`. */
  exact: boolean;
  int8Kv?: boolean;
  /** The same bits whatever the batch and the count of ranks. On the CPU only. */
  deterministic?: boolean;
  maxModelLen?: number;
  maxNumSeqs: number;
  maxNumBatchedTokens: number;
  blockSize: number;
  /** Per rank. */
  kvCacheMemoryBytes?: number;
  /** The host tier, in GiB over all ranks. */
  kvOffloadingSize?: number;
  kvRedisUrl?: string;
  /** In seconds. */
  kvRedisTimeout?: number;
  /** Default: true. */
  kvPrefetch?: boolean;
  enablePrefixCaching: boolean;
  speculativeConfig?: SpeculativeConfig;
}
