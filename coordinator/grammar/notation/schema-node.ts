import { unescape as unescapeUri } from "node:querystring";
import { isRecord } from "../../../common/checkpoint/settings.ts";
import { quoted } from "../../generation/errors.ts";
import { ConstraintError } from "./rules.ts";

export const TYPES = ["object", "array", "string", "number", "integer", "boolean", "null"] as const;
export type JsonType = (typeof TYPES)[number];

const isSchema = (value: unknown) => isRecord(value) || typeof value === "boolean";
const isString = (value: unknown) => typeof value === "string";
const isType = (value: unknown) => TYPES.some((type) => type === value);
const listOf = (fits: (item: unknown) => boolean) => (value: unknown) => Array.isArray(value) && value.every(fits);

/** The keywords that are enforced, by what their values must be. */
const SHAPES: [wording: string, fits: (value: unknown) => boolean, keywords: string][] = [
  [`one or more of ${TYPES.join(", ")}`, (value) => isType(value) || listOf(isType)(value), "type"],
  ["a string", isString, "$ref pattern format"],
  ["a number", Number.isFinite, "minimum maximum exclusiveMinimum exclusiveMaximum"],
  [
    "a whole number",
    (value) => Number.isInteger(value) && Number(value) >= 0,
    "minLength maxLength minItems maxItems minProperties maxProperties",
  ],
  ["a list", Array.isArray, "enum"],
  ["a list of strings", listOf(isString), "required"],
  ["a list of schemas", listOf(isSchema), "allOf anyOf oneOf prefixItems"],
  ["a schema", isSchema, "additionalProperties additionalItems propertyNames"],
  ["a schema", (value) => isSchema(value) || listOf(isSchema)(value), "items"],
  ["an object of schemas", (value) => isRecord(value) && Object.values(value).every(isSchema), "properties"],
];
const SHAPE_OF = new Map(
  SHAPES.flatMap(([wording, fits, keywords]) => keywords.split(" ").map((keyword) => [keyword, { wording, fits }])),
);

/** Every other keyword that a validator would act on. The rest are annotations. */
const UNSUPPORTED = new Set(
  `not if multipleOf uniqueItems contains patternProperties dependencies dependentRequired dependentSchemas
  unevaluatedItems unevaluatedProperties $dynamicRef $recursiveRef`.split(/\s+/),
);

/** One schema of a document, with its keywords checked. Each place in the document has one node. */
export class SchemaNode {
  private readonly fields: Record<string, unknown>;
  /** Those of its keywords that are enforced. */
  private readonly keywords: string[];
  private knownParts?: SchemaNode[];
  readonly isFalse: boolean;

  constructor(
    value: unknown,
    readonly path = "#",
    private readonly nodes = new Map<string, SchemaNode>(),
  ) {
    if (!isSchema(value)) throw new ConstraintError(`must have a schema at ${quoted(path)}`);
    this.fields = isRecord(value) ? value : {};
    this.isFalse = value === false;
    this.keywords = Object.keys(this.fields).filter((key) => SHAPE_OF.has(key) || key === "const");
    nodes.set(path, this);
    for (const [keyword, field] of Object.entries(this.fields)) {
      const shape = SHAPE_OF.get(keyword);
      if (shape && !shape.fits(field)) this.refuse(keyword, `which must be ${shape.wording}`);
      if (UNSUPPORTED.has(keyword) && !(keyword === "uniqueItems" && field === false)) this.refuse(keyword);
    }
  }

  refuse(keyword: string, reason = "which is not supported"): never {
    throw new ConstraintError(`has the keyword ${keyword} at ${quoted(this.path)}, ${reason}`);
  }

  has(keyword: string): boolean {
    return this.fields[keyword] !== undefined;
  }

  /** It has no keyword that is enforced but these. */
  hasOnly(keywords: readonly string[]): boolean {
    return !this.isFalse && this.keywords.every((keyword) => keywords.includes(keyword));
  }

  get<Value>(keyword: string): Value | undefined {
    return this.fields[keyword] as Value | undefined;
  }

  /** The schema that these keys lead to, if there is one. */
  child(...keys: string[]): SchemaNode | undefined {
    let value: unknown = this.fields;
    for (const key of keys) {
      if (typeof value !== "object" || value === null || !Object.hasOwn(value, key)) return undefined;
      value = (value as Record<string, unknown>)[key];
    }
    const path = [this.path, ...keys.map((key) => key.replaceAll("~", "~0").replaceAll("/", "~1"))].join("/");
    return this.nodes.get(path) ?? new SchemaNode(value, path, this.nodes);
  }

  children(keyword: string): SchemaNode[] {
    return (this.get<unknown[]>(keyword) ?? []).flatMap((_, at) => this.child(keyword, String(at)) ?? []);
  }

  /** The schemas that its `$ref` and `allOf` name. */
  get parts(): SchemaNode[] {
    this.knownParts ??= [this.target ?? [], this.children("allOf")].flat();
    return this.knownParts;
  }

  private get target(): SchemaNode | undefined {
    const reference = this.get<string>("$ref");
    if (reference === undefined) return undefined;
    if (!/^#(\/|$)/.test(reference)) this.refuse("$ref", 'which must be "#" or start with "#/"');
    const keys = unescapeUri(reference).split("/").slice(1);
    const target = this.nodes.get("#")?.child(...keys.map((key) => key.replaceAll("~1", "/").replaceAll("~0", "~")));
    return target ?? this.refuse("$ref", `and nothing at ${quoted(reference)}`);
  }
}

/** Every node's value for a keyword. */
export const valuesOf = <Value>(nodes: readonly SchemaNode[], keyword: string) =>
  nodes.map((node) => node.get<Value>(keyword)).filter((value) => value !== undefined);
