import type { ReplyFormats } from "./reply-formats.ts";

export const TOKEN_NAMES = ["bos_token", "eos_token", "unk_token", "pad_token"];

/** This and `PastCall` have the shapes that chat templates expect. */
export interface Tool {
  type: "function";
  function: { name: string; description?: string; parameters?: Record<string, unknown> };
}

export interface PastCall {
  id?: string;
  type: "function";
  function: { name: string; arguments: Record<string, unknown> };
}

export interface ChatMessage {
  role: string;
  content: string;
  name?: string;
  reasoning?: string;
  toolCalls?: readonly PastCall[];
  /** The call that a `tool` message answers. */
  toolCallId?: string;
}

export interface Chat {
  messages: readonly ChatMessage[];
  addGenerationPrompt: boolean;
  /** End the prompt with the last message's text, for the model to go on with. */
  continueFinalMessage?: boolean;
  tools?: readonly Tool[];
  /** Further variables for the template. */
  variables?: Readonly<Record<string, unknown>>;
}

/** Turns one reply's tokens into text, holding back the bytes of a character that is not yet whole. */
export interface TextStream {
  push(token: number): string;
  /** Whatever is still held back. */
  flush(): string;
}

export interface Tokenizer {
  /** Tokens that end a reply. */
  readonly endTokens: readonly number[];
  /** Special tokens written in the text are recognised; `addSpecialTokens` adds the model's BOS, if it uses one. */
  encode(text: string, addSpecialTokens: boolean): Promise<number[]>;
  decode(tokens: readonly number[], skipSpecialTokens: boolean): string;
  /** `prompt` is what came before, which decides whether the first token keeps its leading space. */
  stream(prompt: readonly number[], skipSpecialTokens: boolean): TextStream;
  /** The bytes that one token stands for in the middle of a text. Empty for an id with no token. */
  bytesOf(token: number): Uint8Array;
  /** It marks structure, and a reply hides it. */
  isSpecial(token: number): boolean;
  /** No token stands for more bytes, so an oversized text can be refused before it is encoded. */
  readonly longestTokenBytes: number;
}

/** Everything about a model that concerns text. */
export interface TextModel {
  tokenizer: Tokenizer;
  /** `bos_token` and its kin. One that the model lacks is absent or empty. */
  tokenNames: Readonly<Record<string, string>>;
  /** The Jinja text that chats are rendered with. */
  chatTemplate?: string;
  replyFormats: ReplyFormats;
  /** Throws a UserError if the model has no template or the template refuses the messages. */
  encodeChat(chat: Chat): Promise<number[]>;
  /** What the model's authors suggest, from its generation config. */
  samplingDefaults: { temperature?: number; topK?: number; topP?: number; minP?: number; repetitionPenalty?: number };
}
