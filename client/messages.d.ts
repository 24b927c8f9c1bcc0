// The messages of proto/headshard/v1/inference.proto, as codec.js reads and writes them.

type OneOf<Fields> = {
  [Name in keyof Fields]: Pick<Fields, Name> & { [Other in Exclude<keyof Fields, Name>]?: undefined };
}[keyof Fields];

interface TextInputs {
  /** Text, to which nothing but the model's BOS is added. */
  prompt: string;
  /** Rendered with the model's chat template. */
  chat: Chat;
}

interface Inputs extends TextInputs {
  /** Used as they are. */
  tokens: { ids: readonly number[] };
}

export interface Chat {
  messages: readonly ChatMessage[];
  /** End the prompt with the opening of the assistant's turn. Default: true, unless a message is continued. */
  addGenerationPrompt?: boolean;
  /** End the prompt with the last message's text, for the model to go on with. */
  continueFinalMessage?: boolean;
  /** Further variables for the template: a JSON object, as text. */
  templateVariables?: string;
  tools?: readonly Tool[];
  /** Default: auto. */
  toolChoice?: "auto" | "none" | "required";
  /** The one function to call, in place of `toolChoice`. */
  toolName?: string;
  /** Default: true. */
  parallelToolCalls?: boolean;
}

export interface Tool {
  name: string;
  description?: string;
  /** A JSON schema, as text. */
  parameters?: string;
}

/** A call or, in a stream, what is new in one. After its first piece, `id` and `name` are empty. */
export interface ToolCall {
  /** Its place among the reply's calls. */
  index: number;
  id: string;
  name: string;
  /** A JSON object, as text. */
  arguments: string;
}

export interface ChatMessage {
  /** Such as "system", "user" or "assistant". */
  role: string;
  content: string;
  name?: string;
  /** Of an assistant's message. */
  reasoning?: string;
  toolCalls?: readonly (Omit<ToolCall, "index"> & { index?: number })[];
  /** The call that a "tool" message answers. */
  toolCallId?: string;
}

/** An absent field takes the model's suggested value, or else one that changes nothing. */
export interface Sampling {
  /** 0 is greedy. */
  temperature?: number;
  /** 0 or -1 keeps every token. */
  topK?: number;
  topP?: number;
  minP?: number;
  repetitionPenalty?: number;
  frequencyPenalty?: number;
  presencePenalty?: number;
  /** Signed, 64 bits. Default: a random one. */
  seed?: number | bigint;
  /** Added to the logits, by token id. */
  logitBias?: Readonly<Record<number, number>>;
}

/** Each is `dense`, `name` or `name:key=value,key=value`. An absent one is the server's default. */
export interface Policies {
  prefill?: string;
  decode?: string;
  retention?: string;
}

export interface GenerateSettings {
  /** Default: the served model, here and in every other request. */
  model?: string;
  /** Default: as many as fit after the prompt. 0 needs `echo`. */
  maxTokens?: number;
  /** How many choices to sample. Default: 1. */
  n?: number;
  /** The choices are the best replies that a search of `n` beams finds, in order. */
  useBeamSearch?: boolean;
  /** A beam's log-probability is divided by its length, with the prompt, to this power. Default: 1. */
  lengthPenalty?: number;
  sampling?: Sampling;
  policies?: Policies;
  /** The reply ends before the first of these to appear in it. */
  stop?: readonly string[];
  stopTokenIds?: readonly number[];
  /** Go on past the model's end tokens. */
  ignoreEos?: boolean;
  /** No stop token is drawn, and no stop string counts, before so many tokens. */
  minTokens?: number;
  /** Only these are drawn. */
  allowedTokenIds?: readonly number[];
  /** What the whole reply must be. Set one. `json` is a JSON Schema, as text. */
  structuredOutputs?: { json?: string; jsonObject?: boolean; regex?: string; choice?: { choices: readonly string[] } };
  /** Keep the stop string, or the stop token's text, at the end of the reply. */
  includeStopStrInOutput?: boolean;
  /** Set to get log-probabilities, each with this many likeliest alternatives. */
  logprobs?: number;
  /** Put the prompt before the reply, in `text` and in `logprobs`. */
  echo?: boolean;
  /** With `echo` and `logprobs`: prompt tokens before this index are not scored. */
  logprobStartLen?: number;
  /** Add the model's BOS, if it uses one, to `prompt`. Default: true. */
  addSpecialTokens?: boolean;
  /** Leave special tokens out of the reply's text. Default: true. */
  skipSpecialTokens?: boolean;
  /** Only requests with the same salt share cached prefixes. */
  cacheSalt?: string;
  /** Among waiting requests, lower goes first. */
  priority?: number;
}

/** Exactly one of `prompt`, `chat` and `tokens`, and any settings. */
export type GenerateRequest = OneOf<Inputs> & GenerateSettings;

export interface GenerateResponse {
  /** The call's name in the server's log. */
  id: string;
  model: string;
  /** In a stream, one: the choice that has something new. */
  choices: Choice[];
  /** In a stream, only the last piece has it. */
  usage?: Usage;
}

/** One reply or, in a stream, what is new in it. */
export interface Choice {
  index: number;
  text: string;
  /** Every generated token, including those of a stop string or an end token. */
  tokenIds: number[];
  /** If asked for: one for each of `tokenIds`, after those of an echoed prompt. */
  logprobs: TokenLogprob[];
  /** Absent until the reply has ended. */
  finishReason?: "stop" | "length";
  /** Which of the request's `stop` or `stopTokenIds` ended the reply, if any did. */
  stopString?: string;
  stopTokenId?: number;
  /** With `--reasoning-parser`: a chat reply's think block, which is then not in `text`. */
  reasoning?: string;
  toolCalls: ToolCall[];
}

export interface TopLogprob {
  tokenId: number;
  /** The token alone, with U+FFFD for part of a character. */
  text: string;
  logprob: number;
}

export interface TokenLogprob extends Omit<TopLogprob, "logprob"> {
  /** Absent for the first token of a prompt, and for those before `logprobStartLen`. */
  logprob?: number;
  /** Likeliest first. */
  top: TopLogprob[];
  /** Where the token starts in the choice's whole text, in Unicode code points. */
  textOffset: number;
}

export interface Usage {
  promptTokens: number;
  completionTokens: number;
  /** Prompt tokens that came from the prefix cache. */
  cachedTokens: number;
  kv: KvUsage;
}

export interface KvUsage {
  /** What the sequence would hold with no policy, and what it held at its end, over all ranks. */
  denseBytes: number;
  heldBytes: number;
  /** Entries attended, as a share of what dense attention reads. */
  prefillReadFraction: number;
  decodeReadFraction: number;
  /** With thresholded attention, the share of cached values that were not loaded since their weights were zero. */
  skippedValueFraction?: number;
}

export type TokenizeRequest = OneOf<TextInputs> & Pick<GenerateSettings, "model" | "addSpecialTokens">;

export interface TokenizeResponse {
  tokenIds: number[];
}

export interface DetokenizeRequest {
  model?: string;
  tokenIds: readonly number[];
  /** Default: false. */
  skipSpecialTokens?: boolean;
}

export interface DetokenizeResponse {
  text: string;
}

export interface ModelInfoRequest {
  model?: string;
}

export interface ModelInfo {
  /** What requests may give as `model`. */
  name: string;
  family: string;
  /** The most tokens that one request may have, prompt and reply together. */
  maxModelLen: number;
  vocabularySize: number;
  layerCount: number;
  queryHeadCount: number;
  cacheHeadCount: number;
  headSize: number;
  endTokenIds: number[];
  /** What a request gets for the fields that it leaves out. */
  defaultSampling: Sampling;
}

export interface ClusterInfo {
  replicas: Replica[];
}

/** One tensor-parallel group. Its counts run from its start. */
export interface Replica {
  name: string;
  state: "starting" | "ready" | "draining" | "failed" | "stopped";
  /** Why it failed, or what its start is waiting for. */
  reason: string;
  /** Requests in the batch, and requests queued for it. */
  running: number;
  waiting: number;
  failures: number;
  preemptions: number;
  /** Guesses that speculative decoding has verified, and those of them that were right. */
  draftedTokens: number;
  acceptedTokens: number;
  /** Spent on scoring and evicting. */
  policySeconds: number;
  ranks: Rank[];
}

/** One worker process. */
export interface Rank {
  rank: number;
  pid: number;
  host: string;
  /** "cpu" or "cuda", and which one. */
  device: string;
  deviceName: string;
  /** The instruction set that its kernels use. */
  kernelForm: string;
  /** The indices of the heads that it holds. */
  queryHeads: number[];
  cacheHeads: number[];
  weightBytes: number;
  poolBytes: number;
  /** In use in each tier. */
  kvBytes: { device: number; host: number; redis: number };
  /** Together they make the pool, over all tiers. */
  pages: { free: number; held: number; cached: number };
}
