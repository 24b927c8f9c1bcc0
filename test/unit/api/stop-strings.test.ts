import fc from "fast-check";
import { expect, test } from "vitest";
import { Generation } from "../../../coordinator/generation/generation.ts";
import { StopStringFilter } from "../../../coordinator/generation/stop-strings.ts";
import { scriptedModel } from "../../support/scripted-apis.ts";
import { toyTokens } from "../../support/toy-text-model.ts";

const letter = fc.constantFrom("a", "b", "c", "é", "😀");
const stopLists = fc.array(fc.string({ unit: letter, minLength: 1, maxLength: 4 }), { maxLength: 3 });

/** The definition: the shortest prefix that ends in a stop string, and the longest stop string that it ends in. */
function cut(text: string, stops: string[]): { before: string; stop?: string } {
  for (let end = 1; end <= text.length; end++) {
    const [stop] = stops.filter((each) => text.slice(0, end).endsWith(each)).sort((a, b) => b.length - a.length);
    if (stop) return { before: text.slice(0, end - stop.length), stop };
  }
  return { before: text };
}

test("the text ends at the first stop string, however it is cut into pieces", () => {
  const pieceLists = fc.array(fc.string({ unit: letter, maxLength: 6 }));
  const property = fc.property(pieceLists, stopLists, fc.boolean(), (pieces, stops, includeStop) => {
    const filter = new StopStringFilter(stops, includeStop);
    let output = "";
    for (const piece of pieces) if (filter.matched === undefined) output += filter.push(piece);
    const { before, stop } = cut(pieces.join(""), stops);
    expect(output + filter.flush()).toBe(includeStop ? before + (stop ?? "") : before);
    expect(filter.matched).toBe(stop);
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test("only what could begin a stop string is held back", () => {
  const filter = new StopStringFilter(["aab"], false);
  expect(["x", "a", "a", "a", "x"].map((piece) => filter.push(piece))).toEqual(["x", "", "", "a", "aax"]);
});

test("text and usage do not depend on how the engine groups tokens that split characters", async () => {
  const texts = fc.string({ unit: letter, minLength: 1, maxLength: 12 });
  const property = fc.asyncProperty(texts, stopLists, fc.integer({ min: 1, max: 5 }), async (text, stops, group) => {
    const tokens = toyTokens(text);
    const model = scriptedModel({ tokens, tokensPerUpdate: group });
    const prompts = [{ kind: "tokens", tokens: [1] } as const];
    const request = { prompts, sampling: {}, stop: stops, maxTokens: tokens.length };
    const generation = await Generation.start(model, request, new AbortController().signal);
    const { choices, usage } = await generation.collect();

    const { before, stop } = cut(text, stops);
    expect([choices[0].text, choices[0].finish, choices[0].stopReason]).toEqual([
      before,
      stop ? "stop" : "length",
      stop,
    ]);
    expect(usage.completionTokens).toBe(Buffer.byteLength(before + (stop ?? "")));
    expect(model.engine.openRequests).toBe(0);
  });
  await fc.assert(property, { seed: 2, numRuns: 300 });
});
