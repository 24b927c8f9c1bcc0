import { getEventListeners } from "node:events";
import { expect, test, vi } from "vitest";
import type { TokenUpdate } from "../../coordinator/engine/engine.ts";
import { UpdateStream } from "../../coordinator/engine/update-stream.ts";

const update = (token: number, rest = {}): TokenUpdate => ({ tokens: [{ token }], cachedTokens: 0, ...rest });

function open() {
  const controller = new AbortController();
  const onAbandon = vi.fn();
  return { controller, onAbandon, stream: new UpdateStream(controller.signal, onAbandon) };
}

test("unread updates merge, and a request that is read to its end lets go of its signal", async () => {
  const { stream, controller, onAbandon } = open();
  stream.push(update(1, { promptScores: [] }));
  stream.push(update(2, { finish: "stop" }));
  const tokens = [{ token: 1 }, { token: 2 }];
  expect((await stream.next()).value).toEqual({ promptScores: [], tokens, cachedTokens: 0, finish: "stop" });
  expect(getEventListeners(controller.signal, "abort")).toEqual([]);
  controller.abort();
  expect((await stream.next()).done).toBe(true);
  expect(onAbandon).not.toHaveBeenCalled();
});

test("a failure comes after the tokens before it", async () => {
  const { stream } = open();
  stream.push(update(1));
  stream.fail(new Error("gone"));
  expect((await stream.next()).value).toEqual(update(1));
  await expect(stream.next()).rejects.toThrow("gone");
});

test.each(["waiting", "behind"])("an abort frees the request at once and throws to a reader who is %s", async (how) => {
  const { stream, controller, onAbandon } = open();
  const pending = how === "waiting" ? stream.next() : undefined;
  stream.push(update(1));
  controller.abort(new Error("deadline"));
  expect(onAbandon).toHaveBeenCalledOnce();
  await expect(pending ?? stream.next()).rejects.toThrow("deadline");
});

test("leaving before the first update frees the request once", async () => {
  const { stream, controller, onAbandon } = open();
  const pending = stream.next();
  await stream.return();
  controller.abort();
  expect((await pending).done).toBe(true);
  expect(onAbandon).toHaveBeenCalledOnce();
});
