import type { Tokenizer } from "../text/text-model.ts";
import { InvalidRequestError } from "./errors.ts";
import type { GenerationRequest, PromptInput } from "./request.ts";

export function checkTruncation(count: number | undefined): void {
  if (count === undefined || count === -1 || (Number.isInteger(count) && count > 0)) return;
  const message = `truncate_prompt_tokens must be a positive integer, or -1 to keep what fits, not ${count}.`;
  throw new InvalidRequestError(message, "truncate_prompt_tokens");
}

/** Cuts a prompt down as its request says. `room` is for the prompt and the reply together. */
export async function truncate(
  tokenizer: Tokenizer,
  prompt: readonly number[],
  input: PromptInput,
  { truncatePrompt, truncationSide, maxTokens, defaultMaxTokens }: GenerationRequest,
  room: number,
): Promise<readonly number[]> {
  const count = truncatePrompt === -1 ? Math.max(1, room - (maxTokens ?? defaultMaxTokens ?? 1)) : truncatePrompt;
  if (count === undefined || prompt.length <= count) return prompt;
  if (truncationSide === "right") return prompt.slice(0, count);
  const kept = prompt.slice(-count);
  // A model that uses a BOS writes noise without it.
  const [start] = await tokenizer.encode("", true);
  if (input.kind !== "tokens" && prompt[0] === start) kept[0] = start;
  return kept;
}
