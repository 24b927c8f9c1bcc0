import type * as vllm from "../../../proto/generated/vllm/inference.ts";
import type { ScoredToken } from "../../engine/engine.ts";
import type { Choice } from "../../generation/choice.ts";

type Options = vllm.ResponseOptions | null;

const noTransfers = { kvTransferParams: null, ecTransferParams: null };

/** From a reply's first piece. */
export function toPromptInfo({ promptTokens = [], promptLogprobs = [] }: Choice, options: Options): vllm.PromptInfo {
  return {
    numPromptTokens: promptTokens.length,
    tokenIds: options?.promptTokenIds ? [...promptTokens] : [],
    ...toScores(promptLogprobs, options?.promptCandidates),
  };
}

export function toOutput(piece: Choice, options: Options): vllm.SequenceOutput {
  return {
    index: 0,
    text: options?.outputText === false ? "" : piece.text,
    numTokens: piece.tokens.length,
    tokenIds: options?.outputTokenIds ? piece.tokens : [],
    ...toScores(piece.logprobs ?? [], options?.outputCandidates),
    finishInfo: piece.finish && toFinishInfo(piece),
    samplingMask: [],
  };
}

/** Ends a reply that was cut short. `unsent` is what the client lacks of it, and `latest` its last piece. */
export function toAbortedOutput(options: Options, latest?: Choice, unsent?: Choice): vllm.SequenceOutput {
  const nothing = { index: 0, text: "", numTokens: 0, tokenIds: [], ...toScores([]), samplingMask: [] };
  const { completionTokens: numOutputTokens = 0, cachedTokens: numCachedTokens } = latest?.usage ?? {};
  return {
    ...(unsent ? toOutput(unsent, options) : nothing),
    finishInfo: { finishReason: "ABORTED", numOutputTokens, numCachedTokens, ...noTransfers },
  };
}

function toFinishInfo({ finish, stopReason, tokens, usage }: Choice): vllm.FinishInfo {
  return {
    numOutputTokens: usage.completionTokens,
    numCachedTokens: usage.cachedTokens,
    finishReason: finish === "stop" ? "STOP" : "LENGTH",
    stopString: typeof stopReason === "string" ? stopReason : undefined,
    stopTokenId: typeof stopReason === "number" ? stopReason : undefined,
    eosTokenId: finish === "stop" && stopReason === undefined ? tokens.at(-1) : undefined,
    ...noTransfers,
  };
}

/** A token with no score, or one below all the alternatives, has the rank 0. */
function toScores(scored: readonly ScoredToken[], candidates?: vllm.CandidateTokens | null) {
  return {
    logprobs: scored.map(({ logprob = 0 }) => logprob),
    ranks: scored.map(({ token, top = [] }) => top.findIndex((other) => other.token === token) + 1),
    candidateTokens: scored.map(({ top = [] }) => ({
      tokens: top.slice(0, candidates?.topN ?? 0).map(({ token: id, logprob }, at) => ({ id, logprob, rank: at + 1 })),
    })),
  };
}
