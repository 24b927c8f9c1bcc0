import fc from "fast-check";
import { expect, test } from "vitest";
import { readJsonFile, readTextFile } from "../../common/text-file.ts";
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
