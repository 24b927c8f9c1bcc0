import { isDeepStrictEqual } from "node:util";
import type { Bound } from "./number-rules.ts";
import type { Range } from "./ranges.ts";
import type { Rules } from "./rules.ts";
import { type JsonType, type SchemaNode, TYPES, valuesOf } from "./schema-node.ts";

/** With no `type`, a schema that has one of these is taken to mean that type. */
const KEYWORDS_OF: Partial<Record<JsonType, string[]>> = {
  object: ["properties", "required", "additionalProperties", "propertyNames", "minProperties", "maxProperties"],
  array: ["items", "prefixItems", "minItems", "maxItems"],
  string: ["pattern", "format", "minLength", "maxLength"],
  number: ["minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"],
};

function typeOf(value: unknown): JsonType {
  if (value === null) return "null";
  if (Array.isArray(value)) return "array";
  return Number.isInteger(value) ? "integer" : (typeof value as JsonType);
}

/** The schemas that one value must all fit, with `$ref` and `allOf` followed. */
export class Conjunction {
  readonly nodes: SchemaNode[];

  constructor(
    private readonly rules: Rules,
    starts: readonly SchemaNode[],
  ) {
    const found = new Set(starts);
    for (const node of found) {
      rules.spend(32);
      for (const part of node.parts) found.add(part);
    }
    this.nodes = [...found];
  }

  /** What a validator allows. "number" comes with "integer". */
  get types(): JsonType[] {
    const allows = (node: SchemaNode, type: JsonType) => {
      const named = [node.get<string | string[]>("type") ?? TYPES].flat();
      const nullable = type === "null" && node.get("nullable") === true;
      return !node.isFalse && (named.includes(type) || nullable || (type === "integer" && named.includes("number")));
    };
    return TYPES.filter((type) => this.nodes.every((node) => allows(node, type)));
  }

  /** What is generated. */
  get intendedTypes(): JsonType[] {
    const { types } = this;
    const meant = types.filter((type) => KEYWORDS_OF[type]?.some((keyword) => this.holder(keyword)));
    const intended = meant.length > 0 && !this.holder("type") ? meant : types;
    return intended.filter((type) => type !== "integer" || !intended.includes("number"));
  }

  holder(keyword: string): SchemaNode | undefined {
    return this.nodes.find((node) => node.has(keyword));
  }

  /** From a pair of keywords, such as `minItems` and `maxItems`. */
  counts(noun: "Length" | "Items" | "Properties"): Range {
    const [least, most] = [`min${noun}`, `max${noun}`].map((keyword) => valuesOf<number>(this.nodes, keyword));
    return [Math.max(0, ...least), Math.min(...most)];
  }

  get bounds(): [low: Bound, high: Bound] {
    const formats = valuesOf<string>(this.nodes, "format");
    const reach = formats.includes("int32") ? 2 ** 31 - 1 : Infinity;
    const tightest = (sign: number, inclusive: string, exclusive: string): Bound => {
      const least = (keyword: string) =>
        Math.min(...valuesOf<number>(this.nodes, keyword).map((value) => sign * value));
      const [closed, open] = [Math.min(reach, least(inclusive)), least(exclusive)];
      return { value: sign * Math.min(closed, open), exclusive: open <= closed && open < Infinity };
    };
    return [tightest(-1, "minimum", "exclusiveMinimum"), tightest(1, "maximum", "exclusiveMaximum")];
  }

  /** The values that every `enum` and `const` lists, if there is any such keyword. */
  get listed(): unknown[] | undefined {
    const lists = [...valuesOf<unknown[]>(this.nodes, "enum"), ...valuesOf(this.nodes, "const").map((one) => [one])];
    if (lists.length === 0) return undefined;
    const { types } = this;
    this.rules.spend(lists[0].length);
    return lists.reduce((kept, list) => this.common(kept, list)).filter((value) => types.includes(typeOf(value)));
  }

  /** Whether a listed value fits the other keywords. Refuses those that it cannot tell. */
  admits(value: unknown): boolean {
    const type = typeOf(value);
    for (const keyword of type === "string"
      ? ["pattern", "format"]
      : typeof value === "object"
        ? (KEYWORDS_OF[type] ?? [])
        : []) {
      this.holder(keyword)?.refuse(keyword, "which is not supported beside enum or const");
    }
    if (typeof value === "string") {
      const [least, most] = this.counts("Length");
      return least <= [...value].length && [...value].length <= most;
    }
    if (typeof value !== "number") return true;
    const [low, high] = this.bounds;
    return (
      (low.exclusive ? value > low.value : value >= low.value) &&
      (high.exclusive ? value < high.value : value <= high.value)
    );
  }

  get required(): Set<string> {
    return new Set(valuesOf<string[]>(this.nodes, "required").flat());
  }

  /** The schemas of a property or, with no name, of one that none declares. */
  property(name?: string): SchemaNode[] {
    const declared = (node: SchemaNode) => (name === undefined ? undefined : node.child("properties", name));
    return this.nodes.flatMap((node) => declared(node) ?? node.child("additionalProperties") ?? []);
  }

  /** True only if no value fits both: by type, by listed values, or by those of a property that one requires. */
  excludes(other: Conjunction, byProperty = true): boolean {
    const shared = this.types.filter((type) => other.types.includes(type));
    const [mine, theirs] = [this.listed, other.listed];
    if (mine && theirs) return this.common(mine, theirs).length === 0;
    if ((mine ?? theirs)?.every((value) => !shared.includes(typeOf(value)))) return true;
    if (shared.length === 0) return true;
    if (!byProperty) return false;
    const about = (name: string, side: Conjunction) => new Conjunction(this.rules, side.property(name));
    // Objects are all that is generated for a schema with properties and no type.
    const onlyObjects = [this, other].every(({ intendedTypes }) =>
      intendedTypes.every((type) => type === "object" || !shared.includes(type)),
    );
    return (
      onlyObjects &&
      [...this.required, ...other.required].some((name) => about(name, this).excludes(about(name, other), false))
    );
  }

  private common(first: unknown[], second: unknown[]): unknown[] {
    this.rules.spend(first.length * second.length);
    return first.filter((value) => second.some((other) => value === other || isDeepStrictEqual(value, other)));
  }
}
