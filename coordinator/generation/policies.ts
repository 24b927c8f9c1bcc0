// The server's default policies, and a request's own.
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { UserError } from "../../common/errors.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import { findArtifacts } from "../../common/policies/artifacts/files.ts";
import { choosePolicies, type Policies, type PolicySpecs, type ReadingChoice } from "../../common/policies/choose.ts";
import type { Setting } from "../../common/policies/setting.ts";
import type { EngineOptions, TokenRequest } from "../engine/engine.ts";
import type { Tokenizer } from "../text/text-model.ts";
import { InvalidRequestError } from "./errors.ts";
import type { GenerationRequest } from "./request.ts";
import { tokenBytes } from "./token-text.ts";

export interface PolicyOptions {
  prefillPolicy?: string;
  decodePolicy?: string;
  retentionPolicy?: string;
  /** Paths. */
  policyArtifact?: string[];
}

export interface ServedPolicies {
  defaults: PolicySpecs;
  setting: Setting;
}

/** Some budgets count the reply. Without a limit on it, the whole context would make them meaningless. */
const EXPECTED_REPLY_TOKENS = 256;

export async function openPolicies(
  checkpoint: Checkpoint,
  tokenizer: Tokenizer,
  options: PolicyOptions & EngineOptions,
): Promise<ServedPolicies> {
  const { config } = checkpoint;
  const setting: Setting = {
    config,
    shards: planShards(config, options.tensorParallelSize, options.decodeContextParallelSize, options.deterministic),
    pageEntries: options.blockSize,
    longestChunk: options.maxNumBatchedTokens,
    artifacts: await findArtifacts(checkpoint, options.policyArtifact),
    textOf: (token) => tokenBytes(tokenizer, token).toString(),
  };
  const defaults = { prefill: options.prefillPolicy, decode: options.decodePolicy, retention: options.retentionPolicy };
  choosePolicies(defaults, setting);
  return { defaults, setting };
}

export function blamingPolicies<Result>(work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    if (error instanceof InvalidRequestError || !(error instanceof UserError)) throw error;
    throw new InvalidRequestError(`policies: ${error.message}.`, "policies");
  }
}

export function resolvePolicies({ defaults, setting }: ServedPolicies, own: PolicySpecs = {}): Policies {
  const specs = {
    prefill: own.prefill || defaults.prefill,
    decode: own.decode || defaults.decode,
    retention: own.retention || defaults.retention,
  };
  return blamingPolicies(() => choosePolicies(specs, setting));
}

export function planPolicies(
  { prefill, decode, retention, holdout }: Policies,
  prompt: readonly number[],
  { maxTokens, defaultMaxTokens }: Pick<GenerationRequest, "maxTokens" | "defaultMaxTokens">,
  maxLength: number,
): Pick<TokenRequest, "prefill" | "decode" | "retention" | "holdout"> {
  if (!prefill && !decode && !retention) return {};
  return blamingPolicies(() => {
    const length = prompt.length - holdout;
    if (length <= 0) throw new UserError(`holdout=${holdout} leaves nothing of a prompt of ${prompt.length} tokens`);
    const reply = holdout + (maxTokens ?? defaultMaxTokens ?? EXPECTED_REPLY_TOKENS);
    const schedule = retention?.plan({ prompt: prompt.slice(0, length), reply, maxLength });
    const planned = (choice: ReadingChoice | undefined) => {
      const reading = choice?.plan(length);
      return choice && reading && { name: choice.name, reading };
    };
    return {
      prefill: planned(prefill),
      // The last token is never fed back, so a reply of one decodes nothing.
      decode: reply > 1 ? planned(decode) : undefined,
      retention: retention && schedule && { name: retention.name, schedule },
      holdout,
    };
  });
}

/** A token that is computed out of order has no log-probability given the tokens before it. */
export function checkScoredTokens({ prompt, scorePrompt, scoreFrom = 1, retention, holdout = 0 }: TokenRequest): void {
  if (!scorePrompt || !retention?.schedule.order || scoreFrom >= prompt.length - holdout) return;
  throw new InvalidRequestError(
    `${retention.name} reads the prompt in separate chunks, so only its holdout can be scored: set logprob_start_len to ${prompt.length - holdout} or more.`,
    "logprob_start_len",
  );
}
