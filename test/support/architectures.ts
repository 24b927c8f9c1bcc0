import { fixtureJson, fixturePath } from "./checkpoint-files.ts";
import { readReference } from "./reference.ts";

/** Models with random weights, which between them have every form of every trained architecture. */
export const RANDOM_ARCHITECTURES = ["mea", "tda", "tra", "nsa", "nsa-mean", "lansa", "lte", "lalte", "hasa"];

export function architectureFixture(name: string, set: "random" | "trained" = "random") {
  const read = (file: string) => fixtureJson(`architectures/${set}/${name}/${file}.json`);
  return {
    folder: fixturePath(`architectures/${set}/${name}`),
    reference: readReference(`architectures/${set}/${name}/reference.json`),
    config: read("config"),
    read,
  };
}
