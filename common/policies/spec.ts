// Reads `name` and `name:key=value,key=value`.
import { z } from "zod";
import { UserError } from "../errors.ts";

const LONGEST_SPEC = 1024;
const MOST_TOKENS = 2 ** 24;

const quoted = (text: string) => JSON.stringify(text.length > 60 ? `${text.slice(0, 60)}...` : text);

export interface Spec {
  name: string;
  values: Map<string, string>;
}

export function parseSpec(text: string): Spec {
  if (text.length > LONGEST_SPEC)
    throw new UserError(`a policy may have ${LONGEST_SPEC} characters, not ${text.length}`);
  const [name, list = ""] = text.split(/:(.*)/s);
  const values = new Map<string, string>();
  for (const pair of list.split(",").filter((part) => part.trim() !== "")) {
    const [key, value] = pair.split(/=(.*)/s).map((part) => part.trim());
    if (!key || !value) throw new UserError(`write a policy's parameters as key=value, not ${quoted(pair)}`);
    if (values.has(key)) throw new UserError(`the parameter ${quoted(key)} is given twice`);
    values.set(key, value);
  }
  return { name: name.trim(), values };
}

/** Takes the values whose keys start with `parent` and a dot out of a spec, under the rest of their keys. */
export function takeNested({ values }: Spec, parent: string | undefined): Map<string, string> {
  const nested = [...values].filter(([key]) => parent && key.startsWith(`${parent}.`));
  for (const [key] of nested) values.delete(key);
  return new Map(nested.map(([key, value]) => [key.slice(`${parent}.`.length), value]));
}

export function unknownPolicy(slot: string, name: string, names: readonly string[]): UserError {
  return new UserError(`there is no ${slot} policy ${quoted(name)}; choose from ${["dense", ...names].join(", ")}`);
}

export function readParameters<Shape extends z.ZodRawShape>({ name, values }: Spec, shape: Shape) {
  const keys = Object.keys(shape);
  const unknown = [...values.keys()].find((key) => !keys.includes(key));
  if (unknown !== undefined) {
    const choices = keys.length > 0 ? `choose from ${keys.join(", ")}` : "it takes none";
    throw new UserError(`${name} has no parameter ${quoted(unknown)}; ${choices}`);
  }
  const { data, error } = z.object(shape).safeParse(Object.fromEntries(values));
  if (!error) return data;
  const key = String(error.issues[0].path[0]);
  throw new UserError(`${name}'s ${key} must be ${error.issues[0].message}, not ${quoted(values.get(key) ?? "")}`);
}

export function numeric(wording: string, fits: (value: number) => boolean) {
  const isDecimal = (text: string) => /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(text);
  return z
    .string()
    .refine((text) => isDecimal(text) && fits(Number(text)), wording)
    .transform(Number);
}

export const count = (least: number, most = MOST_TOKENS) =>
  numeric(`a whole number from ${least} to ${most}`, (value) => value % 1 === 0 && value >= least && value <= most);

export const oddCount = (most: number) =>
  numeric(`an odd number from 1 to ${most}`, (value) => value % 2 === 1 && value <= most);

export const share = (most = 1) => numeric(`a number from 0 to ${most}`, (value) => value >= 0 && value <= most);

export const oneOf = <const Names extends readonly [string, ...string[]]>(...names: Names) =>
  z.enum(names, `one of ${names.join(", ")}`);
