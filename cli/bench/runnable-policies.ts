import { UserError } from "../../common/errors.ts";
import { resolvePolicies } from "../../coordinator/generation/policies.ts";
import type { ServedModel } from "../../coordinator/generation/served-model.ts";
import { choosePolicies, DENSE, type Policy, type Slot } from "../eval/policies.ts";

/** Without dense. A `named` policy that the model cannot run is an error, and a default one is skipped. */
export function runnablePolicies(
  model: ServedModel,
  named: string[] | undefined,
  defaults: string[],
  slot?: Slot,
): Policy[] {
  return choosePolicies(named ?? defaults, undefined, slot).filter((policy) => {
    try {
      resolvePolicies(model.policies, policy.specs);
      return policy !== DENSE;
    } catch (error) {
      if (named || !(error instanceof UserError)) throw error;
      console.error(`Skipping ${policy.label}: ${error.message}`);
      return false;
    }
  });
}
