import type { TextModel } from "./text-model.ts";

/** Text to ids with nothing added. The text has no lone surrogates. */
export type Encoder = (text: string) => Promise<number[]>;

/** How a token's string spells its bytes: one printable character a byte, or text with "▁" for a space and <0xNN>. */
export type Spelling = "byte-level" | "sentencepiece";

/** A model's tokens, whatever file they came from. */
export interface Vocabulary {
  encode: Encoder;
  /** By id. An id may have none. */
  pieces: readonly (string | undefined)[];
  spelling: Spelling;
  /** Tokens that are matched whole in the text, before any merging. */
  added: ReadonlySet<number>;
  /** The added tokens that mark structure, and that a reply hides. */
  special: ReadonlySet<number>;
  /** Encoding puts a space before the text, which decoding takes off. */
  spacePrefix: boolean;
  /** The BOS, if the model wants its prompts to start with one. */
  startToken?: number;
  endTokens: number[];
}

/** What a checkpoint says about text. */
export interface TextSource {
  vocabulary: Vocabulary;
  chatTemplate?: string;
  /** Some models have a second template, named `tool_use`, for chats with tools. */
  toolTemplate?: string;
  /** `bos_token` and its kin, for the template. */
  tokenNames: Record<string, string>;
  samplingDefaults: TextModel["samplingDefaults"];
}
