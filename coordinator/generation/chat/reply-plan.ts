import type { Chat, Tokenizer } from "../../text/text-model.ts";
import { InvalidRequestError } from "../errors.ts";
import type { Constraint, GenerationRequest } from "../request.ts";
import type { ServedModel } from "../served-model.ts";
import { THINK_CLOSING, THINK_OPENING } from "./reasoning.ts";
import type { CallPlan } from "./tools.ts";

/** What a reply is held to, and what is taken out of its text. */
export interface ReplyPlan {
  constraint?: Constraint;
  calls?: CallPlan;
  /** Set if the reply may begin with reasoning. `opened`: it does, with or without a tag. */
  reasoning?: { opened: boolean };
}

/** Enough for a tag that is spelt a byte at a time, and the newlines after it. */
const PROMPT_END_TOKENS = 16;

/** `prompt` is the request's first, which is its only one if it is a chat. */
export async function planReply(
  { text }: ServedModel,
  request: GenerationRequest,
  calls: CallPlan | undefined,
  prompt: readonly number[],
): Promise<ReplyPlan> {
  const constraint = calls?.constraint ?? request.constraint;
  const [input] = request.prompts;
  const format = text.replyFormats.reasoning;
  if (!format || input.kind !== "chat") return { constraint, calls };
  const block = thinkBlockOf(input, prompt, text.tokenizer);
  if (block === "closed") return { constraint, calls };
  if (!constraint) return { calls, reasoning: { opened: block === "open" || !format.needsOpening } };

  const closing = await text.tokenizer.encode(THINK_CLOSING, false);
  if (closing.length !== 1) {
    const param = calls ? "tool_choice" : (constraint.param ?? "structured_outputs");
    const message = `${param} cannot be used with reasoning, because this model has no token for ${THINK_CLOSING}.`;
    throw new InvalidRequestError(message, param);
  }
  // Whatever comes before that token is free, and so must not pass for the answer.
  return { constraint: { ...constraint, afterToken: closing[0] }, calls, reasoning: { opened: true } };
}

/** How the prompt leaves the reply's think block. Tags in earlier messages do not count. */
function thinkBlockOf(chat: Chat, prompt: readonly number[], tokenizer: Tokenizer): "open" | "closed" | "unwritten" {
  const begun = chat.continueFinalMessage ? chat.messages.at(-1)?.content : "";
  if (begun) return begun.lastIndexOf(THINK_OPENING) > begun.lastIndexOf(THINK_CLOSING) ? "open" : "closed";
  const end = tokenizer.decode(prompt.slice(-PROMPT_END_TOKENS), false).trimEnd();
  if (end.endsWith(THINK_OPENING)) return "open";
  return end.endsWith(THINK_CLOSING) ? "closed" : "unwritten";
}
