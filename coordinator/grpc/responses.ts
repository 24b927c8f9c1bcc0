import { rotarySize } from "../../common/model/config.ts";
import type * as api from "../../proto/generated/headshard/v1/inference.ts";
import type { RankStatus, ReplicaStatus } from "../engine/engine.ts";
import type { Choice, PlacedToken, Usage } from "../generation/choice.ts";
import { defaultSettings } from "../generation/sampling.ts";
import type { ServedModel } from "../generation/served-model.ts";
import { tokenBytes } from "../generation/token-text.ts";
import type { Tokenizer } from "../text/text-model.ts";

const finishReasons = { stop: "FINISH_REASON_STOP", length: "FINISH_REASON_LENGTH" } as const;

const replicaStates: Record<ReplicaStatus["state"], api.ReplicaState> = {
  starting: "REPLICA_STATE_STARTING",
  ready: "REPLICA_STATE_READY",
  draining: "REPLICA_STATE_DRAINING",
  failed: "REPLICA_STATE_FAILED",
  stopped: "REPLICA_STATE_STOPPED",
};

export function toChoice(choice: Choice, tokenizer: Tokenizer): api.Choice {
  const { stopReason } = choice;
  return {
    index: choice.index,
    text: choice.text,
    reasoning: choice.reasoning,
    toolCalls: choice.toolCalls?.map(({ id = "", name = "", ...call }) => ({ id, name, ...call })) ?? [],
    tokenIds: choice.tokens,
    logprobs: choice.logprobs?.map((placed) => toTokenLogprob(placed, tokenizer)) ?? [],
    finishReason: choice.finish ? finishReasons[choice.finish] : "FINISH_REASON_UNSPECIFIED",
    stopString: typeof stopReason === "string" ? stopReason : undefined,
    stopTokenId: typeof stopReason === "number" ? stopReason : undefined,
  };
}

function toTokenLogprob(placed: PlacedToken, tokenizer: Tokenizer): api.TokenLogprob {
  const named = (token: number) => ({ tokenId: token, text: tokenBytes(tokenizer, token).toString() });
  return {
    ...named(placed.token),
    logprob: placed.logprob,
    top: placed.top?.map(({ token, logprob }) => ({ ...named(token), logprob })) ?? [],
    textOffset: placed.textOffset,
  };
}

export function toUsage({ kv, ...tokens }: Usage): api.Usage {
  return { ...tokens, kv: { ...kv, denseBytes: String(kv.denseBytes), heldBytes: String(kv.heldBytes) } };
}

export function toModelInfo(model: ServedModel): api.GetModelInfoResponse {
  const { config } = model;
  const { attention } = config.layers[0];
  return {
    name: model.name,
    family: config.family,
    maxModelLen: model.engine.maxModelLen,
    vocabularySize: config.vocabularySize,
    layerCount: config.layers.length,
    queryHeadCount: config.queryHeads,
    cacheHeadCount: config.cacheHeads,
    headSize: attention.kind === "latent" ? attention.unrotatedSize + rotarySize(attention) : attention.headSize,
    endTokenIds: [...model.text.tokenizer.endTokens],
    defaultSampling: { ...defaultSettings(model), logitBias: {} },
  };
}

export function toReplica(replica: ReplicaStatus): api.Replica {
  return {
    name: replica.name,
    failures: replica.failures,
    state: replicaStates[replica.state],
    reason: replica.reason ?? "",
    running: replica.running,
    waiting: replica.waiting,
    preemptions: String(replica.preemptions),
    draftedTokens: String(replica.draftedTokens),
    acceptedTokens: String(replica.acceptedTokens),
    policySeconds: replica.policySeconds,
    ranks: replica.ranks.map(toRank),
  };
}

function toRank({ kvBytes, pages, tierCounts: _, ...rank }: RankStatus): api.Rank {
  return {
    ...rank,
    weightBytes: String(rank.weightBytes),
    poolBytes: String(rank.poolBytes),
    kvBytes: { device: String(kvBytes.device), host: String(kvBytes.host), redis: String(kvBytes.redis) },
    pages: { free: String(pages.free), held: String(pages.held), cached: String(pages.cached) },
  };
}
