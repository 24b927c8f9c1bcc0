import { expect, test } from "vitest";
import { GrammarPool } from "../../../coordinator/grammar/grammar-pool.ts";
import { EngineFailure } from "../../../coordinator/grammar/grammar-thread.ts";
import { grammarSource } from "../../../coordinator/grammar/notation/source.ts";
import { accepts, allowedIn, table } from "../../support/grammars.ts";

const regex = (pattern: string) => grammarSource({ kind: "regex", pattern });
const [A, B, C, D] = Buffer.from("abcd");

test("a crash of the engine fails only its cause, and a reply on the same thread is rebuilt from its tokens", async () => {
  const pool = new GrammarPool(table, 1);
  const cursor = (await pool.compile(regex("abcd"))).open();
  await cursor.advance(A);
  const crash = pool.compile({ ebnf: "root ::= missing", stringLengths: [] });
  const [behind, other] = [cursor.advance(B), pool.compile(regex("x"))];
  await expect(crash).rejects.toThrow(EngineFailure);
  expect(allowedIn((await behind).allowed)).toEqual([C]);
  expect(allowedIn((await cursor.advance(C)).allowed)).toEqual([D]);
  expect(await accepts(await other, "x")).toBe(true);
});

test("a grammar that passes its deadline is given up", async () => {
  const pool = new GrammarPool(table, 1, { compile: 0.001, start: 1, advance: 1 });
  await expect(pool.compile(regex("a"))).rejects.toThrow("took more than 0.001 s");
});

test("a reply does not wait for another grammar to compile, and a known grammar is not compiled again", async () => {
  const pool = new GrammarPool(table);
  const grammar = await pool.compile(regex("abcd"));
  const cursor = grammar.open();
  const compiling = pool.compile(regex("x"));
  expect(await Promise.race([compiling.then(() => "compiled"), cursor.advance(A).then(() => "advanced")])).toBe(
    "advanced",
  );
  expect((await pool.compile(regex("abcd"))).first).toBe(grammar.first);
  await compiling;
});

test("replies go on after their grammar has left the cache", async () => {
  const pool = new GrammarPool(table, 1);
  const grammar = await pool.compile(regex("abcd"));
  const [begun, fresh] = [grammar.open(), grammar.open()];
  await begun.advance(A);
  for (let count = 0; count < 40; count++) await pool.compile(regex(`x${count}`));
  expect(allowedIn((await begun.advance(B)).allowed)).toEqual([C]);
  expect(allowedIn((await fresh.advance(A)).allowed)).toEqual([B]);
});
