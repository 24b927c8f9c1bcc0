const text = (maxLength: number, minLength = 0) => ({ type: "string", minLength, maxLength });
const format = (name: string) => ({ type: "string", format: name });
const pattern = (source: string) => ({ type: "string", pattern: source });
const integer = (minimum: number, maximum: number) => ({ type: "integer", minimum, maximum });
const list = (items: object, minItems: number, maxItems: number) => ({ type: "array", items, minItems, maxItems });
const object = (properties: Record<string, object>, required = Object.keys(properties)) => ({
  type: "object",
  properties,
  required,
  additionalProperties: false,
});
const endsWithin = (links: number): object =>
  links === 0 ? { type: "null" } : { properties: { next: endsWithin(links - 1) } };
const [NUMBER, BOOLEAN] = ["number", "boolean"].map((type) => ({ type }));

/** A name, what the model is asked for, and a schema. Strings and recursion have limits, or a small model may never end them. */
export const CASES: [name: string, subject: string, schema: object][] = [
  ["flat", "a person", object({ name: text(60), age: { type: "integer" }, employed: BOOLEAN })],
  [
    "enum",
    "the sentiment of 'I loved it'",
    object({ sentiment: { enum: ["positive", "negative", "neutral"] }, stars: { enum: [1, 2, 3, null] } }),
  ],
  [
    "optional",
    "a book",
    object({ title: text(60), subtitle: text(30), year: integer(1450, 2030), pages: integer(1, 2000) }, ["year"]),
  ],
  [
    "nested",
    "a company",
    object({
      name: text(30),
      address: object({ city: text(20), place: object({ street: text(30), number: integer(1, 999) }) }),
    }),
  ],
  ["list", "some fruits", list(text(15, 3), 2, 6)],
  ["records", "some cities", list(object({ city: text(20), population: integer(1000, 40_000_000) }), 1, 3)],
  [
    "tuple",
    "a place's name, latitude and longitude",
    {
      type: "array",
      prefixItems: [
        text(20),
        { type: "number", minimum: -90, maximum: 90 },
        { type: "number", minimum: -180, maximum: 180 },
      ],
      items: false,
      minItems: 3,
    },
  ],
  [
    "ranges",
    "a weather report",
    object({
      celsius: integer(-40, 55),
      humidity: { type: "number", exclusiveMinimum: 0, exclusiveMaximum: 1 },
      wind: NUMBER,
    }),
  ],
  ["lengths", "a story's title and summary", object({ title: text(12, 10), summary: text(200, 80) })],
  [
    "patterns",
    "a product code, phone and colour",
    object({
      code: pattern("^[A-Z]{3}-\\d{4}$"),
      phone: pattern("^\\(\\d{3}\\) \\d{3}-\\d{4}$"),
      colour: pattern("^#[0-9a-f]{6}$"),
    }),
  ],
  [
    "dates",
    "a meeting",
    object({ day: format("date"), start: format("date-time"), end: format("time"), length: format("duration") }),
  ],
  [
    "formats",
    "a user account",
    object({ id: format("uuid"), email: { ...format("email"), maxLength: 60 }, address: format("ipv4") }),
  ],
  [
    "nullable",
    "a pet",
    object({ name: { type: ["string", "null"], maxLength: 20 }, age: { anyOf: [integer(0, 30), { type: "null" }] } }),
  ],
  [
    "any-of",
    "a call to a tool",
    {
      anyOf: [
        object({ name: { const: "search" }, arguments: object({ query: text(40) }) }),
        object({ name: { const: "add" }, arguments: object({ a: NUMBER, b: NUMBER }) }),
      ],
    },
  ],
  [
    "one-of",
    "a shape",
    {
      oneOf: [
        object({ kind: { const: "circle" }, radius: integer(1, 99) }),
        object({ kind: { const: "box" }, sides: list(integer(1, 99), 2, 2) }),
      ],
    },
  ],
  [
    "all-of",
    "an employee",
    {
      allOf: [
        { type: "object", properties: { name: text(20), level: integer(0, 50) }, required: ["name"] },
        { properties: { level: { minimum: 45 } }, required: ["level"] },
      ],
    },
  ],
  [
    "references",
    "a line between two points",
    {
      $defs: { point: object({ x: integer(-9, 9), y: integer(-9, 9) }) },
      ...object({ from: { $ref: "#/$defs/point" }, to: { $ref: "#/$defs/point" } }),
    },
  ],
  [
    "recursive",
    "a linked list of two numbers",
    {
      $defs: { node: object({ value: integer(0, 99), next: { anyOf: [{ type: "null" }, { $ref: "#/$defs/node" }] } }) },
      allOf: [{ $ref: "#/$defs/node" }, endsWithin(4)],
    },
  ],
  [
    "map",
    "the scores of three players",
    {
      type: "object",
      propertyNames: text(10, 1),
      additionalProperties: integer(0, 100),
      minProperties: 1,
      maxProperties: 4,
    },
  ],
  [
    "unicode",
    "greetings",
    object({ 'say "hi"': { enum: ["こんにちは", "grüß\tdich", "👋\\"] }, ελληνικά: pattern("^[α-ω]{3,8}$") }),
  ],
];
