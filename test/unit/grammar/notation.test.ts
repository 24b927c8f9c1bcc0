import fc from "fast-check";
import { expect, test } from "vitest";
import { CASES } from "../../../cli/bench/structured/schemas.ts";
import { validatorOf } from "../../../cli/bench/structured/validator.ts";
import type { ConstraintShape } from "../../../coordinator/generation/request.ts";
import { GrammarPool } from "../../../coordinator/grammar/grammar-pool.ts";
import { FORMATS } from "../../../coordinator/grammar/notation/formats.ts";
import { grammarSource } from "../../../coordinator/grammar/notation/source.ts";
import { accepts, randomReply, table } from "../../support/grammars.ts";
import { Random, times } from "../../support/random.ts";

const pool = new GrammarPool(table);
const compile = (shape: ConstraintShape) => pool.compile(grammarSource(shape));
const json = (schema: unknown): ConstraintShape => ({ kind: "json", schema });
const regex = (pattern: string): ConstraintShape => ({ kind: "regex", pattern });
const REPLIES = 6;

const AWKWARD: object[] = [
  {},
  { type: "object" },
  { properties: { next: { anyOf: [{ type: "null" }, { $ref: "#" }] } }, required: ["next"] },
  { type: "array", items: { type: "string", minLength: 1, maxLength: 2 }, minItems: 6 },
  {
    anyOf: [
      { prefixItems: [{ maxLength: 1 }, { const: 1 }], minItems: 2 },
      { prefixItems: [{ minLength: 4 }, { const: 2 }], minItems: 2 },
    ],
  },
  { type: "string", pattern: '^["\\\\\\x00-\\x1f].{2}$' },
  { type: "string", pattern: "^[a-z]+-\\d*$", minLength: 5, maxLength: 9 },
  { type: "string", pattern: "^ab" },
  { enum: ["a", "long", 1, 7, 1.5, { a: [null] }], maxLength: 2, minimum: 2 },
  { type: "number", exclusiveMinimum: 1e15, maximum: 1e15 + 1 },
  { type: "number", exclusiveMinimum: -1e-9, exclusiveMaximum: 0 },
  { type: "integer", format: "int32" },
  JSON.parse(
    '{"properties": {"constructor": {"type": "null"}, "no": false, "a/~b": {}}, "required": ["constructor", "extra"]}',
  ),
  { properties: { a: { type: "null" }, b: { type: "null" } }, anyOf: [{ required: ["a"] }, { required: ["b"] }] },
  ...[...FORMATS.keys()].map((format) => ({ type: "string", format })),
];

test.each([...CASES.map(([, , schema]) => schema), ...AWKWARD].map((schema) => [schema]))(
  "Ajv accepts random replies to %j",
  async (schema) => {
    const [grammar, validate, random] = [await compile(json(schema)), validatorOf(schema), new Random(1)];
    for (let count = 0; count < REPLIES; count++) {
      const text = await randomReply(grammar, random);
      expect(validate(text), text).toBeUndefined();
    }
  },
);

test.each<[object, string[], string[]]>([
  [
    { type: "object" },
    ["{}", '{"a": [1.5e3,"é\\n😀",{"b":null}], "": true}'],
    ["[]", '{"a":01}', '{"a":"\t"}', '{"a":  1}', '{"a":1,}'],
  ],
  [{ type: "string", minLength: 2, maxLength: 3 }, ['"ab"', '"😀\\n\\u0001"'], ['"😀"', '"\\u0001"', '"abcd"']],
  [{ type: "string", maxLength: 100_000 }, ['""', '"abc"'], []],
  [
    { properties: { a: { const: 1 }, b: { const: 2 }, c: { const: 3 } }, required: ["b"] },
    ['{"b":2}', '{"a":1,"b":2, "c":3}'],
    ['{"a":1}', '{,"b":2}'],
  ],
  [{ items: [{ const: 1 }], additionalItems: { const: 2 }, maxItems: 3 }, ["[]", "[1,2,2]"], ["[2]", "[1,2,2,2]"]],
  [{ type: "string", format: "date" }, ['"2024-02-29"', '"2000-02-29"'], ['"1900-02-29"', '"2023-04-31"']],
  [
    { anyOf: [{ type: "string", maxLength: 1 }, { type: "null" }], nullable: true, title: "x", "x-own": { not: {} } },
    ['"a"', "null"],
    ['"ab"'],
  ],
])("%j allows %j and not %j", async (schema, good, bad) => {
  const grammar = await compile(json(schema));
  for (const text of [...good, ...bad]) expect(await accepts(grammar, text), text).toBe(good.includes(text));
});

test("a range of numbers allows just those within it", async () => {
  const tenths = fc.integer({ min: -1200, max: 1200 });
  const property = fc.asyncProperty(
    tenths,
    fc.nat(1500),
    fc.boolean(),
    fc.boolean(),
    async (low, width, open, whole) => {
      const high = low + width + 20;
      const [lower, upper] = open ? ["exclusiveMinimum", "exclusiveMaximum"] : ["minimum", "maximum"];
      const schema = { type: whole ? "integer" : "number", [lower]: low / 10, [upper]: high / 10 };
      const grammar = await compile(json(schema));
      const near = [low, high, 0].flatMap((at) => [
        at - 1,
        at,
        at + 1,
        10 * Math.floor(at / 10),
        10 * Math.ceil(at / 10),
      ]);
      for (const at of near) {
        const fits = (open ? at > low && at < high : at >= low && at <= high) && (!whole || at % 10 === 0);
        expect(await accepts(grammar, String(at / 10)), String(at / 10)).toBe(fits);
      }
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 20 });
});

test("a regex allows just what JavaScript's matches", async () => {
  const { pattern } = fc.letrec<{ pattern: string }>((tie) => ({
    pattern: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom("a", "é", ".", "[^é]", "[a-中]", "\\W", "😀", "\\x01", ""),
      fc.tuple(tie("pattern"), fc.constantFrom("", "|"), tie("pattern")).map((parts) => `(?:${parts.join("")})`),
      fc
        .tuple(tie("pattern"), fc.constantFrom("*", "+?", "?", "{2}", "{1,3}", "{2,}"))
        .map(([part, count]) => `(${part})${count}`),
    ),
  }));
  const texts = fc.array(fc.string({ unit: fc.constantFrom("a", "é", "文", "😀", "\n", "\x01"), maxLength: 3 }), {
    minLength: 8,
  });
  const property = fc.asyncProperty(pattern, texts, async (source, samples) => {
    const [grammar, reference] = [await compile(regex(source)), new RegExp(`^(?:${source})$`, "u")];
    for (const text of samples) expect(await accepts(grammar, text), text).toBe(reference.test(text));
    expect(await randomReply(grammar, new Random(1))).toMatch(reference);
  });
  await fc.assert(property, { seed: 1, numRuns: 60 });
});

test("choices are taken as they are written", async () => {
  const choices = ["", "a", "a.b", 'say "\\"\n', "\0是"];
  const grammar = await compile({ kind: "choice", choices });
  for (const text of [...choices, "a.", "axb"]) expect(await accepts(grammar, text), text).toBe(choices.includes(text));
});

const pairs = (count: number) => ({ allOf: times(count, () => ({ anyOf: [{ minimum: 1 }, { maximum: 9 }] })) });
const chain = (count: number) => ({
  $ref: "#/$defs/0",
  $defs: [...times(count, (at) => ({ items: { $ref: `#/$defs/${at + 1}` } })), {}],
});

test.each<[RegExp, ConstraintShape]>([
  [/multipleOf at "#\/properties\/a", which is not supported/, json({ properties: { a: { multipleOf: 2 } } })],
  ...["not", "if", "contains", "patternProperties", "uniqueItems"].map((keyword): [RegExp, ConstraintShape] => [
    new RegExp(`keyword ${keyword} `),
    json({ [keyword]: true }),
  ]),
  [/oneOf .* Use anyOf/, json({ oneOf: [{ type: "number" }, { type: "integer" }] })],
  [/format .* one of date/, json({ format: "phone" })],
  [/pattern .* beside enum/, json({ enum: ["a"], pattern: "b" })],
  [/pattern .* within minLength/, json({ pattern: "^abc$", maxLength: 2 })],
  [/minProperties/, json({ minProperties: 2 })],
  [/type .* must be one or more/, json({ type: "text" })],
  [/\$ref .* start with/, json({ $ref: "other.json" })],
  [/nothing at/, json({ $ref: "#/constructor" })],
  [
    /allows no value at "#\/properties\/a"/,
    json({ properties: { a: { type: "integer", minimum: 0.2, maximum: 0.8 } }, required: ["a"] }),
  ],
  [/must have a schema/, json(5)],
  [/the limit is 65536/, json({ description: "x".repeat(70_000) })],
  [/too complex/, json(pairs(40))],
  [/nests more than 128/, json(chain(200))],
  [/too complex/, regex("(){1000000000}")],
  [/places take any letter/, regex(".{1000}")],
  [/a lookahead/, regex("(?=a)a")],
  [/a backreference/, regex("(a)\\1")],
  [/a Unicode property/, regex("\\p{L}")],
  [/an anchor in its middle/, regex("a$b")],
  [/invalid pattern.*Unterminated/, regex("(a")],
  [/at least one choice/, { kind: "choice", choices: [] }],
])("refuses with %s", (message, shape) => {
  expect(() => grammarSource(shape)).toThrow(message);
});
