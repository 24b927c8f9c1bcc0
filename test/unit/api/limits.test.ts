import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { status } from "@grpc/grpc-js";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { OverloadedError } from "../../../coordinator/engine/engine.ts";
import { limits } from "../../../coordinator/generation/limits.ts";
import { checkNesting } from "../../../coordinator/http/json-nesting.ts";
import { eventsOf, inference, serveScript } from "../../support/scripted-apis.ts";
import { EOS, HELLO } from "../../support/toy-text-model.ts";

const wrapped = (json: string, depth: number) => "[".repeat(depth) + json + "]".repeat(depth);

test("nesting is measured as a walk of the parsed value would, whatever its strings hold", () => {
  const depthOf = (value: unknown): number =>
    value instanceof Object ? 1 + Math.max(0, ...Object.values(value).map(depthOf)) : 0;
  const stringUnit = fc.constantFrom(...'[]{}"\\a');
  fc.assert(
    fc.property(fc.jsonValue({ stringUnit, maxDepth: 5 }), (value) => {
      const [json, room] = [JSON.stringify(value), 64 - depthOf(value)];
      expect(() => checkNesting(wrapped(json, room))).not.toThrow();
      expect(() => checkNesting(wrapped(json, room + 1))).toThrow("limit of 64");
    }),
    { seed: 7 },
  );
});

test("a body that nests too deeply is refused unparsed", async () => {
  const { post } = await serveScript({ tokens: [EOS] });
  const { error } = await (await post("/v1/completions", `{"prompt": "a", "unknown": ${"[".repeat(10_000)}`)).json();
  expect(error).toMatchObject({ code: 400, message: "The JSON nests lists and objects deeper than the limit of 64." });
});

test("a request that never arrives whole is dropped, and a slow reply is not", async () => {
  const { headerSeconds, requestSeconds } = limits;
  Object.assign(limits, { headerSeconds: 0.2, requestSeconds: 0.3 });
  onTestFinished(() => void Object.assign(limits, { headerSeconds, requestSeconds }));
  const { httpAddress, post, grpc, engine } = await serveScript({ tokens: [HELLO] });
  const slowReplies = [
    post("/v1/completions", { prompt: "a", stream: true }).then(eventsOf),
    grpc.call(inference.Generate, { prompt: "a" }).catch((error) => error),
  ];

  const head = "POST /v1/completions HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n";
  const answers = ["", head, `${head}\r\n{`].map((start) => {
    const socket = connect(Number(new URL(httpAddress).port), "127.0.0.1");
    socket.write(start);
    return text(socket);
  });
  const { path, requestSerialize, responseDeserialize } = inference.Generate;
  const unsent = new Promise((done) =>
    grpc.client.makeClientStreamRequest(path, requestSerialize, responseDeserialize, done),
  );
  for (const answer of answers) expect(await answer).toMatch(/^HTTP\/1.1 408/);
  expect(await unsent).toMatchObject({ code: status.DEADLINE_EXCEEDED });

  await sleep(100);
  expect(engine.openRequests).toBe(2);
  engine.fail("The end");
  expect(await Promise.all(slowReplies)).toMatchObject([[{}, { error: { code: 503 } }], { code: status.UNAVAILABLE }]);
});

test("a full queue is answered before any tokenizing or stream, with a time to retry", async () => {
  const { post, grpc, model, engine } = await serveScript({ tokens: [EOS] });
  const encode = vi.spyOn(model.text.tokenizer, "encode");
  const checkRoom = vi.spyOn(engine, "checkRoom").mockImplementation(() => {
    throw new OverloadedError("The queue is full");
  });
  const response = await post("/v1/completions", { prompt: ["a", "b"], n: 3, stream: true });
  expect([response.status, response.headers.get("retry-after")]).toEqual([429, "1"]);
  await expect(grpc.call(inference.Generate, { prompt: "a" })).rejects.toMatchObject({
    code: status.RESOURCE_EXHAUSTED,
  });
  expect([checkRoom.mock.calls, encode.mock.calls]).toEqual([[[6], [1]], []]);

  checkRoom.mockRestore();
  engine.fail("No replica");
  const later = await post("/v1/completions", { prompt: "a" });
  expect([later.status, later.headers.get("retry-after")]).toEqual([503, "1"]);
});
