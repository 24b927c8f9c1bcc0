// The generated tasks. Small base models need this wording: with no question before the answer's opening words they
// invent a number, and they confuse keys that differ in one word only.
import type { Random } from "../../worker/selftest/random.ts";

interface Puzzle {
  /** A depth runs from 0, the start of the filler, to 1. */
  facts: { sentence: string; depth: number }[];
  /** Ends with the opening words of the answer's sentence. */
  question: string;
  answer: string;
}

/** None of these appears in the generated prose. */
const OWNERS = "Alice Boris Carmen Derek Elena Felix Gloria Henry Julia Kevin Laura Oscar Peter Sophie".split(" ");
const KINDS = ["ticket number", "account number", "serial number", "order number"];
const KEYS = 3;
const HOPS = 2;

function draw(random: Random, choices: string[], count: number): string[] {
  const order = random.permutation(choices.length);
  return order.slice(0, count).map((index) => choices[index]);
}

function drawCodes(random: Random, count: number): string[] {
  const codes = new Set<string>();
  while (codes.size < count) codes.add(String(10_000 + random.below(90_000)));
  return [...codes];
}

const askFor = (key: string) => `Question: What is the ${key}?\nAnswer: The ${key} is`;

/** The first key is asked for; the others lie anywhere. */
function lookUp(random: Random, depth: number, count: number): Puzzle {
  const [kinds, codes] = [draw(random, KINDS, count), drawCodes(random, count)];
  const keys = draw(random, OWNERS, count).map((owner, index) => `${kinds[index]} for ${owner}`);
  const facts = keys.map((key, index) => ({
    sentence: `The ${key} is ${codes[index]}.`,
    depth: index === 0 ? depth : random.next(),
  }));
  return { facts, question: askFor(keys[0]), answer: codes[0] };
}

/** There is one chain, since small models do no better than chance between two. */
function followChain(random: Random, depth: number): Puzzle {
  const [[kind], owners, [code]] = [draw(random, KINDS, 1), draw(random, OWNERS, HOPS + 1), drawCodes(random, 1)];
  const facts = owners.map((owner, hop) => ({
    sentence:
      hop === 0 ? `The ${kind} for ${owner} is ${code}.` : `${owner} has the same ${kind} as ${owners[hop - 1]}.`,
    depth: depth + ((1 - depth) * hop) / (HOPS + 1),
  }));
  return { facts, question: askFor(`${kind} for ${owners[HOPS]}`), answer: code };
}

/** `depth` is where the answer's code lies. */
export const TASKS = {
  needle: (random: Random, depth: number) => lookUp(random, depth, 1),
  "multi-key": (random: Random, depth: number) => lookUp(random, depth, KEYS),
  "variable-tracking": followChain,
};

export type TaskName = keyof typeof TASKS;
export const TASK_NAMES = Object.keys(TASKS) as TaskName[];
