// Made-up facts to hide in the text, and questions about them.
import type { Random } from "./random.ts";

export interface Fact {
  /** The statement is these three in a row. */
  opening: string;
  value: string;
  closing: string;
  /** It ends where the value would follow. */
  question: string;
}

const words = (text: string) => text.split(" ");
const KEYS = words(
  "harbour orchard library granary foundry chapel vineyard lighthouse museum bakery stable observatory quarry theatre market workshop tower garden ferry archive mill clinic depot academy",
);
const WORDS = words(
  "walnut falcon copper lantern meadow velvet thimble glacier saffron anchor pebble trumpet badger marble compass juniper kettle otter ribbon canyon biscuit cobalt hammock parsley",
);
const FIRST_NAMES = words(
  "Ingrid Tobias Marisol Kwame Yelena Dmitri Priya Anselm Noor Felix Oriana Hamish Sunita Joaquin",
);
const SURNAMES = words("Varga Okafor Lindqvist Moreau Tanaka Brandt Castellano Novak Whitlock Haddad Petrov Quigley");

const characters = (random: Random, alphabet: string, count: number) =>
  Array.from({ length: count }, () => random.pick(alphabet)).join("");
const number = (random: Random, digits: number) => random.integer(1, 9) + characters(random, "0123456789", digits - 1);

interface Topic {
  nouns: string[];
  value(random: Random): string;
}

const NUMBERS: Topic = {
  nouns: ["account number", "door code", "serial number", "permit number", "combination", "ticket number", "PIN"],
  value: (random) => number(random, random.integer(4, 8)),
};
const TOPICS: Topic[] = [
  NUMBERS,
  { nouns: ["keeper", "owner", "founder", "treasurer"], value: (r) => `${r.pick(FIRST_NAMES)} ${r.pick(SURNAMES)}` },
  NUMBERS,
  { nouns: ["watchword", "motto", "call sign", "nickname"], value: (random) => random.several(WORDS, 2).join(" ") },
  {
    nouns: ["booking reference", "shelf mark", "licence plate", "order ID"],
    value: (random) => `${characters(random, "BCDFGHKMPRTVWXZ", 2)}-${number(random, random.integer(3, 5))}`,
  },
];

const PHRASES: ((noun: string, key: string) => string)[] = [
  (noun, key) => `The ${noun} of the ${key} is`,
  (noun, key) => `The ${key}'s ${noun} was`,
  (noun, key) => `At the ${key}, the ${noun} is`,
  (noun, key) => `Records give the ${noun} for the ${key} as`,
  (noun, key) => `Entry for the ${key}, ${noun}:`,
];
const PREFACES = ["", "", "", "Take note. ", "By the way: ", "This will matter later. "];
const CLOSINGS = [".", ".", ".", ". Keep it in mind.", ", as it happens.", ".\n"];
const LEADS: ((noun: string, key: string) => string)[] = [
  (noun, key) => `Question: Which ${noun} goes with the ${key}?\nAnswer: `,
  (noun, key) => `Q: Tell me the ${noun} of the ${key}.\nA: `,
  (noun, key) => `Did the text give the ${key}'s ${noun}? It did. `,
  () => "To repeat one detail from above. ",
  () => "",
];

export const PASSAGE_LEADS = [
  "Here is an earlier passage again, word for word:\n",
  "Continue this quotation from the text above:\n",
  "As was written before:\n",
];

/** Facts of one form about different things. `turn` chooses between numbers, names, words and references. */
export function makeFacts(random: Random, count: number, turn: number): Fact[] {
  const topic = TOPICS[turn % TOPICS.length];
  const [noun, phrase] = [random.pick(topic.nouns), random.pick(PHRASES)];
  return random.several(KEYS, count).map((key) => ({
    opening: ` ${random.pick(PREFACES)}${phrase(noun, key)}`,
    value: ` ${topic.value(random)}`,
    closing: random.pick(CLOSINGS),
    question: `\n\n${random.pick(LEADS)(noun, key)}${phrase(noun, key)}`,
  }));
}
