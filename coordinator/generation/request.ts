import type { PolicySpecs } from "../../common/policies/choose.ts";
import type { Chat } from "../text/text-model.ts";

export type TextInput = { kind: "text"; text: string; addSpecialTokens: boolean } | ({ kind: "chat" } & Chat);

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

/** What the whole reply must be. `schema` is a parsed JSON Schema, and `object` is any JSON object. */
export type ConstraintShape =
  | { kind: "json"; schema: unknown }
  | { kind: "object" }
  | { kind: "regex"; pattern: string }
  | { kind: "choice"; choices: readonly string[] };

export type Constraint = ConstraintShape & {
  /** The request field that a refusal names. Default: `structured_outputs`. */
  param?: string;
  /** The reply is free up to and including this token, such as the end of a reasoning block. */
  afterToken?: number;
};

/** A request as the client made it, in no protocol's terms. Its values are not yet checked. */
export interface GenerationRequest {
  prompts: readonly PromptInput[];
  /** Choices for each prompt, which take neighbouring indices. Default: 1. */
  n?: number;
  /** The choices are then the best replies that a search of `n` beams finds, in order. */
  useBeamSearch?: boolean;
  /** A beam's log-probability is divided by its length, with the prompt, to this power. Default: 1. */
  lengthPenalty?: number;
  maxTokens?: number;
  /** Stands in for an absent `maxTokens`, as far as the prompt leaves room. Default: all the room. */
  defaultMaxTokens?: number;
  /** The most tokens to keep of a prompt; -1 keeps what fits. */
  truncatePrompt?: number;
  /** The end that loses tokens. Default: left. */
  truncationSide?: "left" | "right";
  /** For a chat with tools. Defaults: auto, and true. */
  toolChoice?: "none" | "auto" | "required" | { name: string };
  parallelToolCalls?: boolean;
  sampling: SamplingRequest;
  stop?: readonly string[];
  stopTokenIds?: readonly number[];
  ignoreEos?: boolean;
  /** No stop token is drawn, and no stop string counts, before so many tokens. */
  minTokens?: number;
  allowedTokenIds?: readonly number[];
  constraint?: Constraint;
  /** Keep the stop string, or the stop token's text, in the reply. */
  includeStop?: boolean;
  /** Default: true. */
  skipSpecialTokens?: boolean;
  /** Set to get log-probabilities, with this many likeliest alternatives. */
  topLogprobs?: number;
  /** The same for the prompt's tokens, apart from the reply's. */
  promptLogprobs?: number;
  echo?: boolean;
  /** Prompt tokens before this index are not scored. */
  scoreFrom?: number;
  /** Each overrides the server's default. */
  policies?: PolicySpecs;
  /** Put what the retention policy kept in each choice's last piece. */
  reportKept?: boolean;
  cacheSalt?: string;
  /** Lower goes first. */
  priority?: number;
  /** A line of a batch. */
  background?: boolean;
}
