// Schemas are translated here, not by XGrammar, so that every keyword is either enforced or refused. The rules generate only
// values that are valid, though not all of them.
import { quoted } from "../../generation/errors.ts";
import { limits } from "../../generation/limits.ts";
import { literal } from "./alphabet.ts";
import { Conjunction } from "./conjunction.ts";
import { listRule, memberRule, objectRule, type Property } from "./container-rules.ts";
import { FORMATS } from "./formats.ts";
import { rangeRule, UNBOUNDED_NUMBER } from "./number-rules.ts";
import { schemaPattern, wholePattern, withinLengths } from "./pattern.ts";
import { ConstraintError, type Rules, UnsatisfiableError } from "./rules.ts";
import { type JsonType, SchemaNode, valuesOf } from "./schema-node.ts";
import { patternStringRule, stringRule, textRule } from "./text-rules.ts";

const STRING = new SchemaNode({ type: "string" }, "the name of a property");

function ifSatisfiable(write: () => string): string | undefined {
  try {
    return write();
  } catch (error) {
    if (error instanceof UnsatisfiableError) return undefined;
    throw error;
  }
}

function unsatisfiable({ nodes }: Conjunction): never {
  throw new UnsatisfiableError(`allows no value at ${quoted(nodes[0]?.path ?? "#")}`);
}

export class SchemaRules {
  /** By the schemas that a rule stands for, or by the settings of a string or number. */
  private readonly known = new Map<string, string>();
  /** Rules that are being written, and whether they have been mentioned meanwhile. */
  private readonly unfinished = new Map<string, boolean>();

  constructor(private readonly rules: Rules) {}

  /** `chosen` are the `anyOf` and `oneOf` of which a branch is already among the schemas. */
  value(schemas: readonly SchemaNode[], chosen: readonly string[] = []): string {
    const { rules, known, unfinished } = this;
    const all = new Conjunction(rules, schemas);
    const telling = all.nodes.filter((node) => !node.hasOnly(["$ref", "allOf"]));
    const key = JSON.stringify([telling.map(({ path }) => path).sort(), chosen]);
    rules.spend(key.length >> 3);
    const earlier = known.get(key);
    if (earlier && unfinished.has(earlier)) unfinished.set(earlier, true);
    if (earlier) return earlier;
    if (unfinished.size >= limits.schemaDepth) {
      throw new ConstraintError(`nests more than ${limits.schemaDepth} schemas, counting those that $ref names`);
    }
    const name = rules.name();
    known.set(key, name);
    unfinished.set(name, false);
    try {
      const alternatives = this.alternatives(all, chosen).filter((rule) => rule !== undefined);
      return alternatives.length > 0 ? rules.define(alternatives, name) : unsatisfiable(all);
    } catch (error) {
      known.delete(key);
      // Rules that mention it would lead to a dead end, so it cannot just be left out.
      if (error instanceof UnsatisfiableError && unfinished.get(name)) throw new ConstraintError(error.message);
      throw error;
    } finally {
      unfinished.delete(name);
    }
  }

  private alternatives(all: Conjunction, chosen: readonly string[]): (string | undefined)[] {
    for (const node of all.nodes) {
      for (const keyword of ["anyOf", "oneOf"]) {
        const choice = `${node.path}/${keyword}`;
        if (!node.has(keyword) || chosen.includes(choice)) continue;
        const branches = node.children(keyword).map((branch) => [...all.nodes, branch]);
        if (keyword === "oneOf") this.checkExclusive(node, branches);
        return branches.map((branch) => ifSatisfiable(() => this.value(branch, [...chosen, choice])));
      }
    }
    const { listed, intendedTypes } = all;
    if (listed) return listed.filter((value) => all.admits(value)).map((value) => literal(JSON.stringify(value)));
    if (intendedTypes.length === 1) return [this.ofType(intendedTypes[0], all)];
    return intendedTypes.map((type) => ifSatisfiable(() => this.ofType(type, all)));
  }

  private checkExclusive(node: SchemaNode, branches: SchemaNode[][]): void {
    const sides = branches.map((branch) => new Conjunction(this.rules, branch));
    for (const [place, side] of sides.entries()) {
      if (sides.slice(0, place).every((other) => side.excludes(other))) continue;
      node.refuse("oneOf", "whose branches must differ in type, or in the const of a required property. Use anyOf");
    }
  }

  private ofType(type: JsonType, all: Conjunction): string {
    if (type === "object") return this.object(all);
    if (type === "array") return this.array(all);
    if (type === "string") return this.string(all);
    if (type === "null") return literal("null");
    if (type === "boolean") return this.shared(type, () => this.rules.define(["true", "false"].map(literal)));
    const [low, high] = all.bounds;
    if (type === "number" && low.value === -Infinity && high.value === Infinity) {
      return this.shared(type, () => textRule(this.rules, wholePattern(UNBOUNDED_NUMBER)));
    }
    const write = () => rangeRule(this.rules, low, high, type === "integer") ?? unsatisfiable(all);
    return this.shared(JSON.stringify([type, low, high]), write);
  }

  private shared(key: string, write: () => string): string {
    const name = this.known.get(key) ?? write();
    this.known.set(key, name);
    return name;
  }

  private string(all: Conjunction): string {
    const lengths = all.counts("Length");
    if (lengths[0] > lengths[1]) unsatisfiable(all);
    const keyword = all.holder("pattern") ? "pattern" : "format";
    const node = all.holder(keyword);
    if (!node) return this.shared(`string ${lengths}`, () => stringRule(this.rules, lengths));
    const [source, ...others] = [
      ...new Set(valuesOf<string>(all.nodes, "pattern")),
      ...new Set(valuesOf<string>(all.nodes, "format")),
    ];
    if (others.length > 0) node.refuse(keyword, "which is not supported beside another pattern or format");
    const format = () =>
      FORMATS.get(source) ?? node.refuse(keyword, `which must be one of ${[...FORMATS.keys()].join(", ")}`);
    return this.shared(`${keyword} ${lengths} ${source}`, () => {
      const pattern = keyword === "pattern" ? schemaPattern(source) : wholePattern(format());
      if (all.holder("minLength") || all.holder("maxLength")) this.rules.spend(32 * source.length);
      const narrowed =
        withinLengths(pattern, lengths) ?? node.refuse(keyword, "which cannot be kept within minLength and maxLength");
      return patternStringRule(this.rules, narrowed);
    });
  }

  private array(all: Conjunction): string {
    // Older drafts write a tuple as a list under `items`.
    const parts = all.nodes.map((node) =>
      Array.isArray(node.get("items"))
        ? { leading: node.children("items"), rest: node.child("additionalItems") }
        : { leading: node.children("prefixItems"), rest: node.child("items") },
    );
    const itemAt = (at: number) => this.value(parts.flatMap(({ leading, rest }) => leading[at] ?? rest ?? []));
    let [least, most] = all.counts("Items");
    const tupleLength = Math.max(0, ...parts.map(({ leading }) => leading.length));
    const items: string[] = [];
    for (let at = 0; at <= tupleLength && at < most; at++) {
      const item = at < least ? itemAt(at) : ifSatisfiable(() => itemAt(at));
      if (item) items.push(item);
      else most = at;
    }
    if (least > most) unsatisfiable(all);
    // A grammar spells each count out, and few replies could reach a large one.
    if (most < Infinity) most = Math.min(most, least + limits.countedItems);
    return listRule(this.rules, "[]", items.slice(0, tupleLength), items.at(tupleLength), [least, most]);
  }

  private object(all: Conjunction): string {
    const { required } = all;
    const names = new Set([...valuesOf<object>(all.nodes, "properties").flatMap(Object.keys), ...required]);
    const [least, most] = all.counts("Properties");
    const keys = all.nodes.flatMap((node) => node.child("propertyNames") ?? []);
    if (names.size === 0 && (!all.holder("properties") || all.holder("additionalProperties")))
      return this.map(all, keys);
    if (keys.some((key) => !key.hasOnly(["type"]))) {
      all.holder("propertyNames")?.refuse("propertyNames", "which is not supported beside named properties");
    }
    const properties: Property[] = [];
    for (const name of names) {
      const write = () => this.value(all.property(name));
      const value = required.has(name) ? write() : ifSatisfiable(write);
      if (value) properties.push({ name, value, required: required.has(name) });
    }
    if (least > required.size)
      all.holder("minProperties")?.refuse("minProperties", "which must not exceed the required properties");
    if (most < properties.length)
      all.holder("maxProperties")?.refuse("maxProperties", "which must allow all the named properties");
    return objectRule(this.rules, properties);
  }

  private map(all: Conjunction, keys: SchemaNode[]): string {
    const [least, most] = all.counts("Properties");
    // A key may be written twice, and would then count once.
    if (least > 1)
      all.holder("minProperties")?.refuse("minProperties", "which must be 0 or 1 without named properties");
    const member = ifSatisfiable(() =>
      memberRule(this.rules, this.value([STRING, ...keys]), this.value(all.property())),
    );
    if (least > (member ? most : 0)) unsatisfiable(all);
    const limit = most < Infinity ? Math.min(most, limits.countedItems) : most;
    return listRule(this.rules, "{}", [], member, [least, member ? limit : 0]);
  }
}
