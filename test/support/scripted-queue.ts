import OpenAI from "openai";
import { pino } from "pino";
import { onTestFinished } from "vitest";
import { serveApis } from "../../coordinator/apis.ts";
import { requestLine } from "./batches.ts";
import { GrpcCaller, scriptedModel } from "./scripted-apis.ts";
import { HELLO, WORLD } from "./toy-text-model.ts";

/** The script has two tokens, so a line that wants three runs until it is taken away. */
export const quickLine = (id: string) => requestLine(id, { prompt: "a", max_tokens: 2 });
export const endlessLine = (id: string) => requestLine(id, { prompt: "a", max_tokens: 3 });
export const linesOf = (count: number, line: (id: string) => string) =>
  Array.from({ length: count }, (_, index) => line(`r${index}`)).join("\n");

/** A coordinator with a queue, over a scripted engine. It closes when the test ends. */
export async function serveQueue(queueRedisUrl: string | undefined, { name = "toy", tokens = [HELLO, WORLD] } = {}) {
  const model = { ...scriptedModel({ tokens }), name };
  const log: string[] = [];
  const logger = pino({ level: "trace" }, { write: (line) => log.push(line) });
  const apis = await serveApis(model, { host: "127.0.0.1", port: 0, grpcPort: 0, queueRedisUrl }, logger);
  const grpc = new GrpcCaller(apis.grpcAddress);
  let closing: Promise<void> | undefined;
  const close = () => {
    grpc.client.close();
    closing ??= apis.close();
    return closing;
  };
  onTestFinished(close);
  const openai = new OpenAI({ baseURL: `${apis.httpAddress}/v1`, apiKey: "none", maxRetries: 0 });
  return { http: apis.httpAddress, model, engine: model.engine, log, openai, grpc, close };
}
