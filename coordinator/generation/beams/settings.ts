import { POLICY_SLOTS, type Policies } from "../../../common/policies/choose.ts";
import { InvalidRequestError } from "../errors.ts";
import { limits } from "../limits.ts";
import type { GenerationRequest } from "../request.ts";
import { settingsThatShapeDraws } from "../sampling.ts";

export interface BeamSettings {
  width: number;
  lengthPenalty: number;
}

/** As in vLLM, each beam offers this many tokens for each place, so that enough go on even if some end. */
export const CANDIDATES_PER_PLACE = 2;

const PARAM = "use_beam_search";

/** Nothing, if the request samples. Beams are ranked by the model's own log-probabilities, so it refuses all that bends them. */
export function resolveBeams(
  request: GenerationRequest,
  policies: Policies,
  vocabularySize: number,
): BeamSettings | undefined {
  if (!request.useBeamSearch) return undefined;
  const { n: width = 1, lengthPenalty = 1, constraint, toolChoice = "auto" } = request;
  const widest = Math.floor(Math.min(limits.topLogprobs, vocabularySize) / CANDIDATES_PER_PLACE);
  if (width > widest) throw new InvalidRequestError(`With ${PARAM}, n must be at most ${widest}, not ${width}.`, "n");
  if (!(Math.abs(lengthPenalty) <= limits.lengthPenalty)) {
    const range = `between ${-limits.lengthPenalty} and ${limits.lengthPenalty}`;
    throw new InvalidRequestError(`length_penalty must be ${range}, not ${lengthPenalty}.`, "length_penalty");
  }
  if (request.maxTokens === 0) throw refusal("max_tokens", "Set it to 1 or more");
  if (request.stop?.length) throw refusal("stop", "Use stop_token_ids");
  if (request.minTokens) throw refusal("min_tokens");
  if (request.allowedTokenIds) throw refusal("allowed_token_ids");
  if (constraint) throw refusal(constraint.param ?? "structured_outputs");
  if (toolChoice !== "auto" && toolChoice !== "none") throw refusal("tool_choice", 'Set it to "auto" or "none"');
  // Clients send a temperature of 0 to mean that nothing is drawn.
  const [shaping] = settingsThatShapeDraws({ ...request.sampling, temperature: request.sampling.temperature || 1 });
  if (shaping) throw refusal(shaping);
  const slot = POLICY_SLOTS.find((name) => policies[name]);
  if (slot) throw refusal("policies", `Set its ${slot} to "dense" in place of ${policies[slot]?.name}`);
  return { width, lengthPenalty };
}

function refusal(param: string, remedy = "Leave it out"): InvalidRequestError {
  return new InvalidRequestError(`${param} cannot be used with ${PARAM}. ${remedy}.`, param);
}
