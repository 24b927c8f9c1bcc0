// Filler for the tasks: short scenes from a grammar. It has no digits, so that a task's code is the only number.
import type { Random } from "../../worker/selftest/random.ts";

const PHRASES: Record<string, string> = {
  name: "Ada|Bruno|Clara|Daniel|Edith|Farid|Greta|Hugo|Irene|Jonas|Kamala|Leon|Marta|Nils|Olive|Pavel|Rosa|Samir|Tessa|Victor",
  trade: "baker|carpenter|doctor|ferryman|gardener|miller|nurse|painter|postman|shepherd|tailor|teacher|weaver",
  place:
    "market|orchard|mill|school|bridge|station|chapel|quarry|bakery|meadow|workshop|farm|square|river|forest|canal",
  thing:
    "basket|lantern|letter|ladder|blanket|kettle|map|coat|bicycle|violin|clock|notebook|rope|chair|parcel|mirror|saddle",
  quality: "heavy|narrow|faded|borrowed|small|dusty|handsome|broken|plain|wet|new|crooked|patched|cheap|strange",
  goods: "apples|firewood|flour|wool|candles|honey|nails|cheese|paper|salt|potatoes|tea|bricks|seed|cloth",
  animal: "dog|horse|goat|heron|cat|fox|donkey|crow|hare|goose",
  season: "spring|summer|autumn|winter",
  time: "at dawn|before breakfast|late in the morning|around noon|after lunch|towards evening|at dusk|after dark|the next day|on market day|early in the {season}|a week later",
  weather:
    "a thin rain was falling|the wind had turned cold|fog lay over the {place}|the sun came out|snow began to settle|the air was warm and still|clouds gathered above the {place}|thunder rolled in the distance",
  went: "walked|hurried|wandered|rode|climbed|went back|drove|set off",
  handled: "mended|carried|found|sold|cleaned|painted|wrapped|dropped|examined|put away|lent out|brought home",
  manner: "slowly|with great care|without a word|in a hurry|cheerfully|as usual|rather badly|at last|once more",
  mood: "tired|pleased|uneasy|curious|hungry|impatient|proud|doubtful|relieved|amused",
  near: "behind|beside|near|beyond|opposite|not far from",
  said: "said|remarked|insisted|admitted|complained|explained|wrote|supposed",
  opinion:
    "the price of {goods} would rise by {season}|the road to the {place} needed repair|nobody had seen the {trade} for days|the {thing} was not worth keeping|there would be enough {goods} for everyone|the {animal} knew its own way home|things had been simpler in the old days|the {trade} worked too hard",
  task: "fetch some {goods}|look for the {animal}|ask about the {thing}|help the {trade}|pay for the {goods}|hear the news|return the {quality} {thing}",
};

/** A scene keeps its `hero`, `friend` and `setting`, so that a paragraph hangs together. */
const SENTENCES = [
  "{time}, {hero} {went} to the {setting} to {task}.",
  "{weather}, and the {setting} was almost empty.",
  "{hero} {handled} the {quality} {thing} {manner}.",
  "{friend}, who had once been a {trade}, {said} that {opinion}.",
  "a {animal} stood {near} the {setting} and watched the carts go by.",
  "by the time {friend} arrived, {weather}.",
  '"I think {opinion}," {hero} told the {trade}.',
  "they talked about {goods} and {goods} until both of them were {mood}.",
  "the {trade} lived {near} the {place}, in a house that smelled of {goods}.",
  "although {hero} felt {mood}, there was still time to {task}.",
  "someone had left a {thing} {near} the {place}, and {friend} {handled} it {manner}.",
  "every {season} the people of the valley brought {goods} to the {setting}.",
  "it was {friend} who first noticed that the {thing} was missing.",
  "{hero} and {friend} {went} to the {place} {time}, while {weather}.",
  "why had the {trade} {handled} such a {quality} {thing}?",
  "the path from the {setting} to the {place} was longer than {hero} remembered.",
  "when the {animal} ran off, {friend} looked {mood} and {said} that {opinion}.",
  "most of the {goods} had been sold, so {hero} decided to {task} instead.",
  "{time} the {trade} {handled} a {thing} and traded it for {goods}.",
  "neither of them wanted to {task}, because {weather}.",
];

function expand(template: string, random: Random, scene: Record<string, string> = {}): string {
  return template.replace(/\{(\w+)\}/g, (_, slot) => {
    if (slot in scene) return scene[slot];
    const choices = PHRASES[slot].split("|");
    return expand(choices[random.below(choices.length)], random);
  });
}

function paragraph(random: Random): string {
  const [hero, friend, setting] = ["{name}", "the {trade}", "{place}"].map((slot) => expand(slot, random));
  const order = random.permutation(SENTENCES.length).slice(0, 4 + random.below(5));
  const sentences = order.map((index) => expand(SENTENCES[index], random, { hero, friend, setting }));
  return sentences.map((sentence) => sentence[0].toUpperCase() + sentence.slice(1)).join(" ");
}

/** At least `characters` of prose. A longer text from the same generator begins with the shorter one. */
export function generateProse(random: Random, characters: number): string {
  let text = "";
  while (text.length < characters) text += `${paragraph(random)}\n\n`;
  return text;
}
