import fc from "fast-check";
import { expect, test } from "vitest";
import { readJsonFile, readProseFile, readTextFile } from "../../common/text-file.ts";
import { refusal, scratchFile } from "../support/checkpoint-files.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

const ENCODINGS: Record<string, (text: string) => Buffer> = {
  "UTF-8": (text) => Buffer.from(text),
  "UTF-8 with a BOM": (text) => Buffer.from(`\ufeff${text}`),
  "UTF-16LE": (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
  "UTF-16BE": (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
  "UTF-16LE with no BOM": (text) => Buffer.from(text, "utf16le"),
  "UTF-16BE with no BOM": (text) => Buffer.from(text, "utf16le").swap16(),
};

test.each(Object.entries(ENCODINGS))("%s with CRLF reads like a clean file", async (_, encode) => {
  const folder = scratchFolder();
  const readsClean = fc.asyncProperty(fc.array(fc.string({ unit: "grapheme" })), async (rest) => {
    const lines = ["first", ...rest];
    expect(await readTextFile(scratchFile("a.txt", encode(lines.join("\r\n")), folder))).toBe(lines.join("\n"));
  });
  await fc.assert(readsClean, { seed: 1, numRuns: 20 });
  expect(await readJsonFile(scratchFile("a.json", encode('{\r\n"é": 1}\r\n\r\n')))).toEqual({ é: 1 });
});

test("a lone CR ends a line", async () => {
  expect(await readTextFile(scratchFile("a.txt", Buffer.from("a\rb\r\r\nc\n")))).toBe("a\nb\n\nc\n");
});

test("a file that cannot be read is named with the cause", async () => {
  expect(await refusal(readTextFile(scratchFile("a.txt", Buffer.from("café!", "latin1"))))).toMatch(
    /a\.txt is not valid UTF-8/,
  );
  expect(await refusal(readTextFile(`${scratchFolder()}/gone`))).toMatch(/gone: there is no such file/);
  expect(await refusal(readTextFile(scratchFolder()))).toMatch(/it is a folder/);
  expect(await refusal(readJsonFile(scratchFile("a.json", '{\n"a":\n}')))).toMatch(/a\.json is not valid JSON: .*$/);
});

test.each(Object.entries(ENCODINGS))("prose in %s reads like a clean file", async (_, encode) => {
  expect(await readProseFile(scratchFile("a.txt", encode("A café\r\n\r\n東京\f")))).toBe("A café\n\n東京\f");
});

test("prose may be in Windows-1252", async () => {
  const bytes = Buffer.from("\x93A caf\xe9 au lait\x94 \x97 that costs \x802\x85\r\n", "latin1");
  expect(await readProseFile(scratchFile("a.txt", bytes))).toBe("“A café au lait” — that costs €2…\n");
});

test.each([
  ["a PNG's start", Buffer.from("89504e470d0a1a0a0000000d49484452", "hex")],
  ["noise with no zero byte", Buffer.from(Array.from({ length: 999 }, (_, index) => 1 + ((index * 37) % 255)))],
  ["7-bit noise", Buffer.from(Array.from({ length: 999 }, (_, index) => 1 + ((index * 37) % 127)))],
  ["zeros", Buffer.alloc(64)],
  ["Russian in Windows-1251", Buffer.from("cff0e8e2e5f22c20ece8f021", "hex")],
  ["UTF-8 that is cut short", Buffer.from("The café and the crêperie are closed, said René").subarray(0, -1)],
])("%s is not read as prose", async (_, bytes) => {
  expect(await refusal(readProseFile(scratchFile("a.txt", bytes)))).toMatch(/a\.txt is not (a text file|valid UTF-8)/);
});
