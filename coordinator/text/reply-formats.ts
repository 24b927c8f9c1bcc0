import { UserError } from "../../common/errors.ts";

/** How a model writes a call, which is a JSON object with the function's name and its arguments. */
export interface CallFormat {
  /** Its first character occurs only once in it. */
  opening: string;
  closing: string;
  /** Set if calls may open a reply with no tag. It may stand between them. */
  bareSeparator?: string;
}

/** By vLLM's names for them. */
export const CALL_FORMATS = {
  hermes: { opening: "<tool_call>", closing: "</tool_call>" },
  llama3_json: { opening: "<|python_tag|>", closing: "", bareSeparator: ";" },
} satisfies Record<string, CallFormat>;

export const REASONING_FORMATS = {
  deepseek_r1: { needsOpening: false },
  qwen3: { needsOpening: true },
};

export interface ReplyOptions {
  /** Refuse to start if calls could not be read. */
  enableAutoToolChoice?: boolean;
  toolCallParser?: keyof typeof CALL_FORMATS;
  reasoningParser?: keyof typeof REASONING_FORMATS;
}

export interface ReplyFormats {
  calls?: CallFormat;
  reasoning?: { needsOpening: boolean };
}

export const NO_CALL_FORMAT =
  "the chat template shows no known format for tool calls. " +
  `Start the server with --tool-call-parser (${Object.keys(CALL_FORMATS).join(" or ")})`;

export function chooseReplyFormats(options: ReplyOptions, template = ""): ReplyFormats {
  const calls = options.toolCallParser ? CALL_FORMATS[options.toolCallParser] : detectCallFormat(template);
  if (options.enableAutoToolChoice && !calls) throw new UserError(`--enable-auto-tool-choice: ${NO_CALL_FORMAT}`);
  return { calls, reasoning: options.reasoningParser && REASONING_FORMATS[options.reasoningParser] };
}

function detectCallFormat(template: string): CallFormat | undefined {
  // These write XML or lists, and may mention the same tags.
  if (/<function=|<arg_key>|<tool_calls>/.test(template)) return undefined;
  if (template.includes("<tool_call>") && /"arguments\\?"/.test(template)) return CALL_FORMATS.hermes;
  if (template.includes("<|start_header_id|>ipython") && template.includes('"parameters"')) {
    return CALL_FORMATS.llama3_json;
  }
  return undefined;
}
