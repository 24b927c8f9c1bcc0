import type { PolicySpecs } from "../../common/policies/choose.ts";
import type { ChatMessage } from "../text/text-model.ts";

export type TextInput =
  | { kind: "text"; text: string; addSpecialTokens: boolean }
  | { kind: "chat"; messages: readonly ChatMessage[]; addGenerationPrompt: boolean };

export type PromptInput = TextInput | { kind: "tokens"; tokens: readonly number[] };

export interface SamplingRequest {
  temperature?: number;
  topK?: number;
  topP?: number;
  minP?: number;
  repetitionPenalty?: number;
  frequencyPenalty?: number;
  presencePenalty?: number;
  /** By token id, written in decimal as both protocols deliver it. */
  logitBias?: Readonly<Record<string, number>>;
  /** Signed, 64 bits. */
  seed?: bigint;
}

/** A request as the client made it, in no protocol's terms. Its values are not yet checked. */
export interface GenerationRequest {
  prompts: readonly PromptInput[];
  /** Choices for each prompt, which take neighbouring indices. Default: 1. */
  n?: number;
  maxTokens?: number;
  /** Stands in for an absent `maxTokens`, as far as the prompt leaves room. Default: all the room. */
  defaultMaxTokens?: number;
  sampling: SamplingRequest;
  stop?: readonly string[];
  stopTokenIds?: readonly number[];
  ignoreEos?: boolean;
  /** Keep the stop string, or the stop token's text, in the reply. */
  includeStop?: boolean;
  /** Default: true. */
  skipSpecialTokens?: boolean;
  /** Set to get log-probabilities, with this many likeliest alternatives. */
  topLogprobs?: number;
  echo?: boolean;
  /** Echoed tokens before this index are not scored. */
  scoreFrom?: number;
  /** Each overrides the server's default. */
  policies?: PolicySpecs;
  cacheSalt?: string;
  /** Lower goes first. */
  priority?: number;
  /** A line of a batch. */
  background?: boolean;
}
