// From what a user wrote to policies that are known to suit the server.
import { UserError } from "../errors.ts";
import { globalLayers } from "../model/cache-units.ts";
import { type RetentionName, retentionMethods } from "./retention/registry.ts";
import type { Planner, RetentionMethod } from "./retention/schedule.ts";
import type { Setting } from "./setting.ts";
import { count, parseSpec, readParameters, type Spec, unknownPolicy } from "./spec.ts";

export const POLICY_SLOTS = ["prefill", "decode", "retention"] as const;

/** An absent slot is dense. */
export type PolicySpecs = { [Slot in (typeof POLICY_SLOTS)[number]]?: string };

export interface RetentionChoice extends Planner {
  name: RetentionName;
  /** The prompt's last tokens that come after the policy has acted, as generated ones do. */
  holdout: number;
}

export interface Policies {
  retention?: RetentionChoice;
}

function lossySpec(slot: string, text: string | undefined, names: readonly string[]): Spec | undefined {
  const spec = parseSpec(text ?? "dense");
  if (names.includes(spec.name)) return spec;
  if (spec.name !== "dense") throw unknownPolicy(slot, spec.name, names);
  readParameters(spec, {});
  return undefined;
}

function chooseRetention(spec: Spec, setting: Setting): RetentionChoice {
  const name = spec.name as RetentionName;
  const method: RetentionMethod = retentionMethods[name];
  const { holdout, ...parameters } = readParameters(spec, { ...method.parameters, holdout: count(0).default(0) });
  if (globalLayers(setting.config).length === 0) {
    throw new UserError(`${name} has nothing to act on: every layer of this model has a sliding window`);
  }
  if (setting.shards[0].tokenSplit.count > 1) {
    throw new UserError(
      `${name} needs each head's entries on one rank, so it cannot run with --decode-context-parallel-size`,
    );
  }
  return { ...method.prepare(parameters, setting), name, holdout };
}

export function choosePolicies(specs: PolicySpecs, setting: Setting): Policies {
  lossySpec("prefill", specs.prefill, []);
  lossySpec("decode", specs.decode, []);
  const retention = lossySpec("retention", specs.retention, Object.keys(retentionMethods));
  return { retention: retention && chooseRetention(retention, setting) };
}
