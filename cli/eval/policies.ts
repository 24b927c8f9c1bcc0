// The settings to compare. The server checks the methods and their parameters, so a spec is only taken apart here.
import { UserError } from "../../common/errors.ts";
import { decodeMethods, prefillMethods } from "../../common/policies/reading/registry.ts";
import { retentionMethods } from "../../common/policies/retention/registry.ts";
import { DEFAULT_BUDGETS, DEFAULT_POLICIES } from "./defaults.ts";

/** In the order in which they take a bare name, and a budget from --budgets. */
const SLOTS = ["retention", "decode", "prefill"] as const;
export type Slot = (typeof SLOTS)[number];
export type Specs = Record<Slot, string>;

const METHODS: Record<Slot, Record<string, { parameters: object }>> = {
  retention: retentionMethods,
  decode: decodeMethods,
  prefill: prefillMethods,
};

export interface Policy {
  label: string;
  /** The label without the budget, which the points of one curve share. */
  method: string;
  specs: Specs;
}

export const DENSE: Policy = {
  label: "dense",
  method: "dense",
  specs: { retention: "dense", decode: "dense", prefill: "dense" },
};

const methodIn = (slot: Slot, spec: string) => {
  const [name] = spec.split(":");
  return Object.hasOwn(METHODS[slot], name) ? METHODS[slot][name] : undefined;
};

/** A newer server may know a method that this client does not. */
function takesBudget(slot: Slot, spec: string): boolean {
  const method = methodIn(slot, spec);
  return method ? "budget" in method.parameters : spec !== "dense";
}

export const actsOnlyOnPrefill = ({ specs }: Policy): boolean =>
  specs.prefill !== "dense" && specs.decode === "dense" && specs.retention === "dense";

function parametersOf(spec: string): string[] {
  const colon = spec.indexOf(":");
  const parameters = colon < 0 ? [] : spec.slice(colon + 1).split(",");
  return parameters.filter((parameter) => parameter !== "");
}

function parameterOf(spec: string, key: string): string | undefined {
  const parameter = parametersOf(spec).find((parameter) => parameter.startsWith(`${key}=`));
  return parameter?.slice(key.length + 1);
}

/** Without a value, removes the parameter. */
function withParameter(spec: string, key: string, value?: number): string {
  const parameters = parametersOf(spec).filter((parameter) => !parameter.startsWith(`${key}=`));
  if (value !== undefined) parameters.push(`${key}=${value}`);
  const [name] = spec.split(":");
  return parameters.length > 0 ? `${name}:${parameters.join(",")}` : name;
}

function parseSpecs(text: string, preferred: Slot): Specs {
  const given: Partial<Specs> = {};
  // The plus sign of a number such as 1e+3 joins nothing.
  for (const part of text.replace(/\s+/g, "").split(/\+(?!\d)/)) {
    const [, named, spec] = /^(?:([^:=]*)=)?(.*)$/.exec(part) ?? [];
    const name = named ?? [preferred, ...SLOTS].find((slot) => methodIn(slot, spec)) ?? preferred;
    const slot = SLOTS.find((slot) => slot === name);
    if (!slot) {
      const choices = `the slots are ${SLOTS.join(", ")}, and parameters follow a colon, as in snapkv:budget=0.25`;
      throw new UserError(`--policy ${text} has the unknown slot "${name}": ${choices}`);
    }
    if (!spec) throw new UserError(`--policy ${text} names no ${slot} policy`);
    if (given[slot])
      throw new UserError(`--policy ${text} fills the ${slot} slot twice; repeat --policy to compare two`);
    given[slot] = spec;
  }
  return { ...DENSE.specs, ...given };
}

function labelOf(specs: Specs): string {
  const filled = SLOTS.filter((slot) => specs[slot] !== "dense");
  return filled.map((slot) => (slot === "retention" ? specs[slot] : `${slot}=${specs[slot]}`)).join("+");
}

function crossWithBudgets(specs: Specs, budgets: number[]): Policy[] {
  const label = labelOf(specs);
  const slot = SLOTS.find((slot) => takesBudget(slot, specs[slot]));
  if (!slot) return label ? [{ label, method: label, specs }] : [];
  const withBudget = (budget?: number) => ({ ...specs, [slot]: withParameter(specs[slot], "budget", budget) });
  const staysAsItIs = budgets.length === 0 || parameterOf(specs[slot], "budget") !== undefined;
  const method = labelOf(withBudget());
  return (staysAsItIs ? [specs] : budgets.map(withBudget)).map((specs) => ({ label: labelOf(specs), method, specs }));
}

/** Dense comes first, so that its prompt is in the prefix cache for the rest. A bare name tries `preferred` first. */
export function choosePolicies(
  texts: string[] | undefined,
  budgets: number[] | undefined,
  preferred: Slot = "retention",
): Policy[] {
  const crossed = (texts ?? DEFAULT_POLICIES).flatMap((text) =>
    crossWithBudgets(parseSpecs(text, preferred), budgets ?? (texts ? [] : DEFAULT_BUDGETS)),
  );
  return [DENSE, ...new Map(crossed.map((policy) => [policy.label, policy])).values()];
}

/**
 * Makes `tokens` more of the prompt's end count as generated. The first of them is really the prompt's last, and a prefill
 * policy keeps it: reading it densely would flatter the policy.
 */
export function withHoldout(specs: Specs, tokens: number): Specs {
  const extend = (spec: string, more: number) => {
    const own = parameterOf(spec, "holdout") ?? "0";
    // A bad value goes on unchanged, for the server to refuse in its own words.
    return spec === "dense" || more === 0 || !/^\d+$/.test(own)
      ? spec
      : withParameter(spec, "holdout", Number(own) + more);
  };
  return {
    retention: extend(specs.retention, tokens),
    decode: extend(specs.decode, tokens),
    prefill: extend(specs.prefill, tokens - 1),
  };
}
