import fc from "fast-check";
import { expect, test } from "vitest";
import { RequestLineReader } from "../../../coordinator/batches/request-line.ts";
import { LineSplitter } from "../../../coordinator/batches/text-lines.ts";
import { COMPLETIONS, requestLine } from "../../support/batches.ts";

const seeded = { seed: 7, numRuns: 300 };

function split(bytes: Buffer, cuts: number[] = [], longest = 1000) {
  const splitter = new LineSplitter(longest);
  const ends = [...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return [...ends.flatMap((end, at) => [...splitter.push(bytes.subarray(ends[at - 1] ?? 0, end))]), ...splitter.end()];
}

const read = (text: string) => new RequestLineReader(COMPLETIONS).read({ number: 1, text });

function parsed(json: string) {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}

test("lines and their numbers do not depend on the encoding, the line ends or where chunks are cut", () => {
  const encoders = [
    (text: string) => Buffer.from(text),
    (text: string) => Buffer.from(text, "utf16le"),
    (text: string) => Buffer.from(text, "utf16le").swap16(),
  ];
  // The last three hold the bytes of LF and CR in UTF-16.
  const unit = fc.constantFrom("\n", "\r", "\r\n", " ", "\t", "x", "é", "😀", "\u2028y", "\u0a0d", "\u010a", "\u0d00");
  const property = fc.property(
    fc.constantFrom("{", "\n", " "),
    fc.string({ unit, maxLength: 40 }),
    fc.constantFrom("", "\ufeff"),
    fc.constantFrom(...encoders),
    fc.array(fc.nat()),
    (first, rest, mark, encode, cuts) => {
      const all = (first + rest).split(/\r\n|\r|\n/).map((text, index) => ({ number: index + 1, text }));
      expect(split(encode(mark + first + rest), cuts)).toEqual(all.filter(({ text }) => text.trim()));
    },
  );
  fc.assert(property, seeded);
});

test("a damaged or overlong line spares its neighbours, and joined files may each have a byte order mark", () => {
  const bytes = Buffer.concat([Buffer.from("a\ncaf\xe9\n", "latin1"), Buffer.from("123456789\n\ufeffb")]);
  expect(split(bytes, [9, 12], 8)).toEqual([
    { number: 1, text: "a" },
    { number: 2, fault: "bad-encoding" },
    { number: 3, fault: "too-long" },
    { number: 4, text: "b" },
  ]);
  expect(split(Buffer.from("a\nbc", "utf16le").subarray(0, 7))).toEqual([
    { number: 1, text: "a" },
    { number: 2, fault: "bad-encoding" },
  ]);
});

test("a body is taken exactly as it was written, whatever lies around it", () => {
  const word = fc.string({ unit: fc.constantFrom("body", '"', "\\", "{", "}", "[", "]", ":", "é"), minLength: 1 });
  const object = fc.dictionary(
    word,
    fc.oneof(word, fc.jsonValue({ maxDepth: 2 }), fc.record({ body: fc.record({ word }) })),
  );
  const key = fc.constantFrom('"body":', '"body" :\t', '"\\u0062\\u006Fdy":');
  const property = fc.property(word, object, object, key, fc.nat(4), (customId, fields, decoy, key, place) => {
    const body = JSON.stringify(fields);
    const members = [`"custom_id":${JSON.stringify(customId)}`, '"method":"POST"', `"url":"${COMPLETIONS}"`];
    members.push(`"other":${JSON.stringify(decoy)}`);
    members.splice(place, 0, key + body);
    expect(read(`{${members.join(" , ")}}`)).toEqual({ customId, body });
  });
  fc.assert(property, seeded);
});

test("a line that was cut or changed is either refused or read as JSON.parse reads it", () => {
  const line = requestLine("a", { prompt: 'x"}', stop: [["{"]] });
  const property = fc.property(
    fc.nat(line.length),
    fc.nat(3),
    fc.constantFrom("", ...'"\\{}[],:'),
    (at, drop, added) => {
      const text = line.slice(0, at) + added + line.slice(at + drop);
      const request = read(text);
      if ("fault" in request) expect(text).not.toBe(line);
      else expect(parsed(request.body)).toEqual(parsed(text)?.body);
    },
  );
  fc.assert(property, seeded);
});
