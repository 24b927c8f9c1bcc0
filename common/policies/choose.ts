// From what a user wrote to policies that are known to suit the server.

import type { z } from "zod";
import { UserError } from "../errors.ts";
import { architectureOf } from "../model/architectures/config.ts";
import { globalLayers } from "../model/cache-units.ts";
import { checkDeterminism, type PolicyName } from "./determinism.ts";
import type { Reading } from "./reading/method.ts";
import { decodeMethods, prefillMethods, type ReadingName } from "./reading/registry.ts";
import { type RetentionName, retentionMethods } from "./retention/registry.ts";
import type { Planner } from "./retention/schedule.ts";
import type { Setting } from "./setting.ts";
import { count, parseSpec, readParameters, takeNested, unknownPolicy } from "./spec.ts";

export const POLICY_SLOTS = ["prefill", "decode", "retention"] as const;

/** An absent slot is dense. */
export type PolicySpecs = { [Slot in (typeof POLICY_SLOTS)[number]]?: string };

export interface RetentionChoice extends Planner {
  name: RetentionName;
}

export interface ReadingChoice {
  name: ReadingName;
  plan(length: number): Reading | undefined;
}

export interface Policies {
  prefill?: ReadingChoice;
  decode?: ReadingChoice;
  retention?: RetentionChoice;
  /** The prompt's last tokens that are treated as generated ones: the most that any of the policies asks for. */
  holdout: number;
}

interface Method<Prepared> {
  parameters: z.ZodRawShape;
  nests?: string;
  prepare(parameters: Record<string, unknown>, setting: Setting, nested: Map<string, string>): Prepared;
}

function choose<Name extends PolicyName, Prepared>(
  slot: string,
  text = "dense",
  methods: Record<Name, Method<Prepared>>,
  setting: Setting,
) {
  const spec = parseSpec(text);
  const name = spec.name as Name;
  if (spec.name === "dense") return void readParameters(spec, {});
  if (!Object.hasOwn(methods, name)) throw unknownPolicy(slot, name, Object.keys(methods));
  const nested = takeNested(spec, methods[name].nests);
  const { holdout, ...parameters } = readParameters(spec, {
    ...methods[name].parameters,
    holdout: count(0).default(0),
  });
  const architecture = architectureOf(setting.config);
  if (architecture) {
    throw new UserError(
      `${name} cannot act on this model, whose ${architecture} layers decide what they keep and read`,
    );
  }
  if (globalLayers(setting.config).length === 0) {
    throw new UserError(`${name} has nothing to act on: every layer of this model has a sliding window`);
  }
  if (setting.shards[0].tokenSplit.count > 1) {
    throw new UserError(
      `${name} needs each head's entries on one rank, so it cannot run with --decode-context-parallel-size`,
    );
  }
  checkDeterminism(name, setting);
  return { name, holdout, prepared: methods[name].prepare(parameters, setting, nested) };
}

export function choosePolicies(specs: PolicySpecs, setting: Setting): Policies {
  const prefill = choose<keyof typeof prefillMethods, ReadingChoice["plan"]>(
    "prefill",
    specs.prefill,
    prefillMethods,
    setting,
  );
  const decode = choose<keyof typeof decodeMethods, ReadingChoice["plan"]>(
    "decode",
    specs.decode,
    decodeMethods,
    setting,
  );
  const retention = choose<RetentionName, Planner>("retention", specs.retention, retentionMethods, setting);
  if (decode && retention?.prepared.biases) {
    throw new UserError(
      `${decode.name} cannot read what ${retention.name} has merged, since it would ignore the entries' counts`,
    );
  }
  return {
    prefill: prefill && { name: prefill.name, plan: prefill.prepared },
    decode: decode && { name: decode.name, plan: decode.prepared },
    retention: retention && { ...retention.prepared, name: retention.name },
    holdout: Math.max(...[prefill, decode, retention].map((choice) => choice?.holdout ?? 0)),
  };
}
