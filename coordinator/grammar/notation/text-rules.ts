// Each rule for text ends by naming the rule for what follows. The engine can then judge a whole token when it compiles,
// where a rule that returned to its caller after one character would leave that to every step.
import { asciiClass, literal, PROBE_COUNT, spellProbe, spellSet, terminal } from "./alphabet.ts";
import type { Pattern } from "./pattern.ts";
import { EVERY_CHARACTER, holds, type Range, without } from "./ranges.ts";
import { ConstraintError, EMPTY, type Rules } from "./rules.ts";

const QUOTE = literal('"');
const ESCAPED: Range[] = [
  [0, 0x1f],
  [0x22, 0x22],
  [0x5c, 0x5c],
];
const SHORT_ESCAPES = Object.entries({ '"': '"', "\\": "\\", b: "\b", f: "\f", n: "\n", r: "\r", t: "\t" });

/** The same set inside a JSON string. */
function spellJsonSet(ranges: readonly Range[]): string[] {
  const after = (prefix: string, endings: string[]) => {
    const codes = endings.map((ending): Range => [ending.charCodeAt(0), ending.charCodeAt(0)]);
    return codes.length > 0 ? [`${literal(prefix)} ${asciiClass(codes)}`] : [];
  };
  const short = SHORT_ESCAPES.filter(([, meaning]) => holds(ranges, meaning.charCodeAt(0))).map(([letter]) => letter);
  const controls = (first: number) => [..."0123456789abcdef"].filter((_, at) => holds(ranges, first + at));
  return [
    ...spellSet(without(ranges, ESCAPED)),
    ...after("\\", short),
    ...after("\\u000", controls(0)),
    ...after("\\u001", controls(16)),
  ];
}

/** A counted repeat spells the same set many times. */
function remembering(spell: typeof spellSet): typeof spellSet {
  const known = new WeakMap<readonly Range[], string[]>();
  return (ranges) => {
    const spelled = known.get(ranges) ?? spell(ranges);
    known.set(ranges, spelled);
    return spelled;
  };
}
const [inText, inJson] = [spellSet, spellJsonSet].map(remembering);
const ANY_CHARACTER = [EVERY_CHARACTER];

const VOWELS = [..."aeiou"].map((letter) => letter.charCodeAt(0));

function write(rules: Rules, pattern: Pattern, next: string, spell: typeof spellSet): string {
  rules.spend(8);
  const before = (part: Pattern, rest: string) => write(rules, part, rest, spell);
  switch (pattern.kind) {
    case "set":
      if (VOWELS.every((code) => holds(pattern.ranges, code))) rules.countLetterPlace();
      return rules.define(spell(pattern.ranges).map((character) => `${character} ${next}`));
    case "sequence":
      return pattern.parts.reduceRight((rest, part) => before(part, rest), next);
    case "either": {
      const starts = pattern.parts.map((part) => before(part, next));
      return starts.length === 1 ? starts[0] : rules.define(starts);
    }
    case "repeat": {
      const { part, min, max } = pattern;
      let [rest, required] = [next, min];
      if (max === Infinity) {
        const loop = rules.name();
        const body = before(part, loop);
        rules.define([body, next], loop);
        [rest, required] = min > 0 ? [body, min - 1] : [loop, 0];
      } else {
        for (let count = min; count < max; count++) rest = rules.define([before(part, rest), next]);
      }
      for (let count = 0; count < required; count++) rest = before(part, rest);
      return rest;
    }
  }
}

export const textRule = (rules: Rules, pattern: Pattern) => write(rules, pattern, EMPTY, inText);

export const patternStringRule = (rules: Rules, pattern: Pattern) =>
  rules.define([`${QUOTE} ${write(rules, pattern, QUOTE, inJson)}`]);

/** Counting in the grammar would cost a pass over the vocabulary for each count, so a probe leaves it to `StringLengths`. */
export function stringRule(rules: Rules, lengths: Range): string {
  const inside = rules.name();
  const steps = [...inJson(ANY_CHARACTER)];
  if (lengths[0] > 0 || lengths[1] < Infinity) {
    if (rules.stringLengths.length === PROBE_COUNT) {
      throw new ConstraintError(`has more than ${PROBE_COUNT} different pairs of minLength and maxLength`);
    }
    steps.push(terminal(spellProbe(rules.stringLengths.push(lengths) - 1)));
  }
  rules.countLetterPlace();
  rules.define([QUOTE, ...steps.map((step) => `${step} ${inside}`)], inside);
  return rules.define([`${QUOTE} ${inside}`]);
}
