import { type AST, RegExpParser } from "@eslint-community/regexpp";
import { messageOf } from "../../../common/errors.ts";
import { quoted } from "../../generation/errors.ts";
import { limits } from "../../generation/limits.ts";
import { complement, EVERY_CHARACTER, type Range, union, without } from "./ranges.ts";
import { ConstraintError } from "./rules.ts";

/** A regular expression, reduced to what a grammar can say. */
export type Pattern =
  | { kind: "set"; ranges: readonly Range[] }
  | { kind: "sequence" | "either"; parts: readonly Pattern[] }
  | { kind: "repeat"; part: Pattern; min: number; max: number };

export const ANY_TEXT: Pattern = { kind: "repeat", part: setOf([EVERY_CHARACTER]), min: 0, max: Infinity };

const rangesOf = (ends: string): Range[] =>
  Array.from({ length: ends.length / 2 }, (_, at) => [ends.charCodeAt(2 * at), ends.charCodeAt(2 * at + 1)]);

/** As in ECMAScript, which JSON Schema follows. */
const NAMED_SETS = {
  digit: rangesOf("09"),
  word: rangesOf("09AZ__az"),
  space: rangesOf("\t\r  \xa0\xa0\u1680\u1680\u2000\u200a\u2028\u2029\u202f\u202f\u205f\u205f\u3000\u3000\ufeff\ufeff"),
  any: complement(rangesOf("\n\n\r\r\u2028\u2029")),
};

function setOf(ranges: readonly Range[]): Pattern {
  return { kind: "set", ranges: without(ranges, [[0xd800, 0xdfff]]) };
}

function refuse(node: AST.Node, what: string): never {
  throw new ConstraintError(`has ${what}, ${quoted(node.raw)}, which is not supported`);
}

function charactersOf(node: AST.Node): Range[] {
  if (node.type === "Character") return [[node.value, node.value]];
  if (node.type === "CharacterClassRange") return [[node.min.value, node.max.value]];
  if (node.type === "CharacterClass") return (node.negate ? complement : union)(node.elements.flatMap(charactersOf));
  if (node.type !== "CharacterSet" || node.kind === "property") return refuse(node, "a Unicode property");
  return node.kind !== "any" && node.negate ? complement(NAMED_SETS[node.kind]) : NAMED_SETS[node.kind];
}

/** Whether nothing can come before a node, and after it. Only there may anchors stand. */
interface Edges {
  start: boolean;
  end: boolean;
}

function reduce(node: AST.Node, edges: Edges): Pattern {
  switch (node.type) {
    case "Pattern":
    case "Group":
    case "CapturingGroup":
      return { kind: "either", parts: node.alternatives.map((alternative) => reduce(alternative, edges)) };
    case "Alternative": {
      const last = node.elements.length - 1;
      const edgesAt = (at: number) => ({ start: edges.start && at === 0, end: edges.end && at === last });
      return { kind: "sequence", parts: node.elements.map((element, at) => reduce(element, edgesAt(at))) };
    }
    case "Quantifier":
      return { kind: "repeat", part: reduce(node.element, { start: false, end: false }), min: node.min, max: node.max };
    case "Assertion":
      if (node.kind !== "start" && node.kind !== "end")
        return refuse(node, node.kind === "word" ? "a word boundary" : `a ${node.kind}`);
      return edges[node.kind] ? { kind: "sequence", parts: [] } : refuse(node, "an anchor in its middle");
    case "Backreference":
      return refuse(node, "a backreference");
    default: {
      const set = setOf(charactersOf(node));
      return set.kind === "set" && set.ranges.length > 0 ? set : refuse(node, "a class with no character");
    }
  }
}

function parse(source: string): AST.Pattern {
  if (source.length > limits.patternLength) {
    throw new ConstraintError(`has a pattern of ${source.length} characters; the limit is ${limits.patternLength}`);
  }
  // People escape any punctuation, which Unicode mode forbids.
  const strict = source.replace(/\\([\s\S])/g, (pair, unit: string) =>
    /[ -,/:-@[-`{-~-]/.test(unit) ? `\\x${unit.charCodeAt(0).toString(16)}` : pair,
  );
  const parser = new RegExpParser({ ecmaVersion: 2022 });
  try {
    return parser.parsePattern(strict, 0, strict.length, { unicode: true });
  } catch (error) {
    const reason = error instanceof RangeError ? "It is nested too deeply" : messageOf(error).split(": ").at(-1);
    throw new ConstraintError(`has an invalid pattern, ${quoted(source)}: ${reason}`);
  }
}

/** The whole text must match. */
export const wholePattern = (source: string) => reduce(parse(source), { start: true, end: true });

/** A schema's pattern need only be found in the text. One that is anchored at just one end leaves the other free. */
export function schemaPattern(source: string): Pattern {
  const tree = parse(source);
  const whole = reduce(tree, { start: true, end: true });
  if (tree.alternatives.length > 1) return whole;
  const anchors = tree.alternatives[0].elements.filter((element) => element.type === "Assertion");
  // An anchor inside a group would not be seen here.
  if (anchors.length !== 1 || /[(|]\^|\$[)|]|\?:\^/.test(source)) return whole;
  return { kind: "sequence", parts: anchors[0].kind === "start" ? [whole, ANY_TEXT] : [ANY_TEXT, whole] };
}

function lengthsOf(pattern: Pattern): Range {
  if (pattern.kind === "set") return [1, 1];
  if (pattern.kind === "repeat") {
    const [least, most] = lengthsOf(pattern.part);
    return [least * pattern.min, most && pattern.max && most * pattern.max];
  }
  const join = pattern.kind === "sequence" ? (a: Range, b: Range): Range => [a[0] + b[0], a[1] + b[1]] : widest;
  return pattern.parts.length === 0 ? [0, 0] : pattern.parts.map(lengthsOf).reduce(join);
}

const widest = (a: Range, b: Range): Range => [Math.min(a[0], b[0]), Math.max(a[1], b[1])];

function withRepeats(pattern: Pattern, floor: number, cap: number): Pattern {
  if (pattern.kind === "set") return pattern;
  if (pattern.kind !== "repeat")
    return { ...pattern, parts: pattern.parts.map((part) => withRepeats(part, floor, cap)) };
  const min = Math.min(pattern.max, Math.max(pattern.min, floor));
  return {
    ...pattern,
    part: withRepeats(pattern.part, floor, cap),
    min,
    max: Math.max(min, Math.min(pattern.max, cap)),
  };
}

/** Counted repeats are dear to compile, so a length limit narrows them at least to this. */
const MOST_NARROWED_REPEAT = 64;

/** Narrows the repeats until every match has one of these lengths. Nothing, if that fails. */
export function withinLengths(pattern: Pattern, [least, most]: Range): Pattern | undefined {
  const lengths = (floor: number, cap: number) => lengthsOf(withRepeats(pattern, floor, cap));
  let [floor, cap] = [0, Infinity];
  while (floor < MOST_NARROWED_REPEAT && lengths(floor, cap)[0] < least) floor++;
  while (cap > 0 && lengths(floor, cap)[1] > most) cap = Math.min(cap - 1, MOST_NARROWED_REPEAT);
  const [shortest, longest] = lengths(floor, cap);
  return shortest >= least && longest <= most ? withRepeats(pattern, floor, cap) : undefined;
}
