import { Client, credentials, type Metadata, type MethodDefinition, type ServiceDefinition } from "@grpc/grpc-js";
import OpenAI from "openai";
import { pino } from "pino";
import { onTestFinished } from "vitest";
import { packageRoot } from "../../common/installation.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import type { ServerTls } from "../../coordinator/access.ts";
import { serveApis } from "../../coordinator/apis.ts";
import type { ServedModel } from "../../coordinator/generation/served-model.ts";
import { Tallies } from "../../coordinator/metrics/tallies.ts";
import { loadContract } from "../../proto/load.ts";
import { type Script, ScriptedEngine } from "./scripted-engine.ts";
import { toyTextModel, toyVocabularySize } from "./toy-text-model.ts";

const contract = loadContract(packageRoot, "headshard/v1/inference.proto");
export const inference = contract["headshard.v1.InferenceService"] as ServiceDefinition;

export function scriptedModel(script: Script): ServedModel & { engine: ScriptedEngine } {
  const engine = new ScriptedEngine();
  engine.script = script;
  const config = {
    family: "llama",
    vocabularySize: toyVocabularySize,
    contextLength: 128,
    layers: Array(3).fill({ attention: { kind: "grouped", headSize: 8 }, mlp: { kind: "dense", size: 8 } }),
    queryHeads: 2,
    cacheHeads: 1,
  } as ModelConfig;
  const setting = { config, shards: planShards(config, 1), pageEntries: 16, artifacts: {}, textOf: String };
  return {
    name: "toys/toy",
    config,
    engine,
    text: toyTextModel(),
    policies: { defaults: {}, setting },
    tallies: new Tallies(config.contextLength),
  };
}

/** Both APIs on free loopback ports, over a scripted engine, with plain clients. All closes when the test ends. */
export async function serveScript(script: Script, apiKey?: string | string[], tls?: ServerTls) {
  const model = scriptedModel(script);
  const log: string[] = [];
  const logger = pino({ level: "trace" }, { write: (line) => log.push(line) });
  const layout = { tensorParallelSize: 2, decodeContextParallelSize: 1 };
  const settings = { ...layout, blockSize: 16, maxNumSeqs: 4, maxNumBatchedTokens: 32 };
  const apis = await serveApis(model, { ...settings, host: "127.0.0.1", port: 0, grpcPort: 0, apiKey, tls }, logger);
  const grpc = new GrpcCaller(apis.grpcAddress);
  const post = (path: string, body: object | string, init: RequestInit = {}) =>
    fetch(apis.httpAddress + path, {
      method: "POST",
      body: typeof body === "string" || Buffer.isBuffer(body) ? body : JSON.stringify(body),
      ...init,
    });
  onTestFinished(async () => {
    grpc.client.close();
    await apis.close();
  });
  const openai = new OpenAI({ baseURL: `${apis.httpAddress}/v1`, apiKey: [apiKey].flat()[0] ?? "none", maxRetries: 0 });
  return { ...apis, model, engine: model.engine, log, openai, grpc, post };
}

// biome-ignore lint/suspicious/noExplicitAny: tests send and inspect messages of every shape, bad ones too
type Method = MethodDefinition<any, any>;

export class GrpcCaller {
  readonly client: Client;

  constructor(address: string) {
    this.client = new Client(address, credentials.createInsecure());
  }

  call(method: Method, request: object, ...extras: (Metadata | { deadline: number })[]) {
    return new Promise<ReturnType<Method["responseDeserialize"]>>((resolve, reject) => {
      const { path, requestSerialize, responseDeserialize } = method;
      const done = (error: Error | null, response: unknown) => (error ? reject(error) : resolve(response));
      const args = [path, requestSerialize, responseDeserialize, request, ...extras, done];
      Reflect.apply(this.client.makeUnaryRequest, this.client, args);
    });
  }

  stream({ path, requestSerialize, responseDeserialize }: Method, request: object, options = {}) {
    return this.client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, request, options);
  }

  /** Sends one message on a two-way stream, and returns the answer. */
  async exchange({ path, requestSerialize, responseDeserialize }: Method, request: object) {
    const call = this.client.makeBidiStreamRequest(path, requestSerialize, responseDeserialize);
    call.end(request);
    return (await call.toArray())[0];
  }
}

/** The JSON events of a finished stream, after checking its framing. */
export async function eventsOf(response: Response) {
  const events = (await response.text()).split("\n\n");
  if (events.pop() !== "" || events.pop() !== "data: [DONE]") throw new Error("The stream did not end with [DONE]");
  return events.map((event) => JSON.parse(event.replace(/^data: /, "")));
}
