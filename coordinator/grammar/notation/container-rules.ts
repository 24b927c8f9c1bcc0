// Separators are written out with and without their one optional space. A rule for the space would end in the middle of
// most tokens, and leave them to be tried at every step.
import { literal } from "./alphabet.ts";
import type { Range } from "./ranges.ts";
import type { Rules } from "./rules.ts";

export interface Property {
  name: string;
  value: string;
  required: boolean;
}

const separated = (separator: string, rest: string) =>
  [separator, `${separator} `].map((spelling) => `${literal(spelling)} ${rest}`);

/** In the order given, and with no others. */
export function objectRule(rules: Rules, properties: readonly Property[]): string {
  // What may follow when no property has been written yet, and when one has.
  let [first, later] = [literal("}"), literal("}")];
  for (const { name, value, required } of [...properties].reverse()) {
    const member = rules.define(separated(`${JSON.stringify(name)}:`, `${value} ${later}`));
    first = required ? member : rules.define([member, first]);
    later = rules.define([...separated(",", member), ...(required ? [] : [later])]);
  }
  return rules.define([`${literal("{")} ${first}`]);
}

export const memberRule = (rules: Rules, key: string, value: string) =>
  rules.define(separated(":", value).map((rest) => `${key} ${rest}`));

/** The `leading` items, and then any number of `item`, within a count. */
export function listRule(
  rules: Rules,
  brackets: string,
  leading: readonly string[],
  item: string | undefined,
  [least, most]: Range,
): string {
  const [open, close] = [...brackets].map(literal);
  const written = most < Infinity ? most : Math.max(least, leading.length, 1);
  let rest = close;
  if (most === Infinity) {
    rest = rules.name();
    rules.define([close, ...separated(",", `${item} ${rest}`)], rest);
  }
  for (let count = written - 1; count >= 0; count--) {
    const next = `${leading[count] ?? item} ${rest}`;
    rest = rules.define([...(count === 0 ? [next] : separated(",", next)), ...(count >= least ? [close] : [])]);
  }
  return rules.define([`${open} ${rest}`]);
}
