import { describe, expect, test } from "vitest";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { readArtifact } from "../../../common/policies/artifacts/files.ts";
import { fixturePath, refusal, scratchFile } from "../../support/checkpoint-files.ts";
import { times } from "../../support/random.ts";

describe("reading an artifact", async () => {
  // Two layers of three units.
  const { config } = await openCheckpoint(fixturePath("tiny-llama"));
  const read = (contents: string | Buffer) => readArtifact(scratchFile("artifact.json", contents), config, "abc");
  const file = (method: string, data: unknown, changes = {}) => {
    const model = { name: "tiny", fingerprint: "abc" };
    return JSON.stringify({ format: "headshard-artifact", version: 1, method, model, data, ...changes }, null, 1);
  };
  const moa = (layers = 2, units = 3) => ({
    block: 64,
    minSpan: 192,
    plans: [{ density: 0.5, rules: times(layers, () => times(units, () => [0, 0.5])) }],
  });
  const matrix = (rows: number, columns: number) => ({
    scales: times(rows, () => 0.5),
    bytes: Buffer.alloc(rows * columns, 1).toString("base64"),
  });
  const locret = (hidden = config.hiddenSize, units = 3) => ({
    layers: times(2, () => ({ first: matrix(4, hidden), second: matrix(units, 4) })),
  });

  /** `widths` are those of the input and of each stage's output. */
  const lte = (widths = [64, 4, 3, 2, 1], units = 3) => {
    const stages = widths.slice(1).map((rows, stage) => ({
      ...matrix(rows, (stage < 3 ? 3 : 1) * widths[stage]),
      biases: times(rows, () => 0),
    }));
    return { layers: times(2, () => times(units, () => ({ gains: times(widths[0], () => 1), stages }))) };
  };

  test("works however it was saved", async () => {
    const saved = `\uFEFF${file("moa", moa()).replaceAll("\n", "\r\n")}\r\n`;
    for (const bytes of [Buffer.from(saved), Buffer.from(saved, "utf16le"), Buffer.from(saved, "utf16le").swap16()]) {
      expect(await read(bytes)).toEqual({ moa: moa() });
    }
    expect(await read(file("locret", locret()))).toEqual({ locret: locret() });
    expect(await read(file("lte", lte()))).toEqual({ lte: lte() });
  });

  test.each([
    [
      "another model's",
      file("moa", moa(), { model: { name: "other", fingerprint: "def" } }),
      /another model, "other".*`headshard calibrate moa`/,
    ],
    ["a newer one", file("moa", moa(), { version: 2 }), /format version 2, and this release reads up to 1/],
    ["an unknown method's", file("magic", {}), /"magic"; choose from .*locret, moa/],
    ["half of one", file("moa", moa()).slice(0, 200), /not valid JSON/],
    ["other JSON", "{}", /not a whole artifact.*format/],
    ["one without plans", file("moa", { ...moa(), plans: [] }), /not a whole artifact.*plans/],
    ["too few layers", file("moa", moa(1)), /does not fit/],
    ["too many units", file("moa", moa(2, 4)), /does not fit/],
    ["heads for another width", file("locret", locret(config.hiddenSize - 1)), /does not fit/],
    ["heads for other units", file("locret", locret(config.hiddenSize, 2)), /does not fit/],
    ["a missing head", file("locret", { layers: [locret().layers[0], null] }), /does not fit/],
    ["scorers for another width", file("lte", lte([32, 4, 3, 2, 1])), /does not fit/],
    ["scorers for other units", file("lte", lte(undefined, 2)), /does not fit/],
    ["a scorer that lacks a stage", file("lte", lte([64, 4, 3, 1])), /does not fit/],
    ["a scorer with two outputs", file("lte", lte([64, 4, 3, 2, 2])), /does not fit/],
  ])("refuses %s", async (_, contents, reason) => {
    expect(await refusal(read(contents))).toMatch(reason);
  });
});
