import type { FastifyInstance } from "fastify";
import { UserError } from "../../common/errors.ts";
import { choosePolicies, POLICY_SLOTS, type PolicySpecs } from "../../common/policies/choose.ts";
import { decodeMethods, prefillMethods } from "../../common/policies/reading/registry.ts";
import { retentionMethods } from "../../common/policies/retention/registry.ts";
import type { Setting } from "../../common/policies/setting.ts";
import { policySummaries } from "../../common/policies/summaries.ts";
import type { ServedModel } from "../generation/served-model.ts";

const METHODS = { prefill: prefillMethods, decode: decodeMethods, retention: retentionMethods };

function refusalOf(specs: PolicySpecs, setting: Setting): string | undefined {
  try {
    choosePolicies(specs, setting);
    return undefined;
  } catch (error) {
    if (error instanceof UserError) return error.message;
    throw error;
  }
}

export function addPolicyListRoute(app: FastifyInstance, model: ServedModel): void {
  app.get("/v1/policies", async () => {
    const { defaults, setting } = model.policies;
    const policies = POLICY_SLOTS.flatMap((slot) =>
      Object.entries(METHODS[slot]).map(([name, { parameters }]) => {
        const reason = refusalOf({ [slot]: name }, setting);
        const summary = policySummaries[name as keyof typeof policySummaries];
        return { slot, name, summary, parameters: [...Object.keys(parameters), "holdout"], available: !reason, reason };
      }),
    );
    return { defaults: Object.fromEntries(POLICY_SLOTS.map((slot) => [slot, defaults[slot] ?? "dense"])), policies };
  });
}
