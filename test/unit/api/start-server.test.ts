import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { pino } from "pino";
import { beforeEach, expect, onTestFinished, test, vi } from "vitest";
import { UserError } from "../../../common/errors.ts";
import { startEngine } from "../../../coordinator/engine/start.ts";
import { type ServerOptions, startServer } from "../../../coordinator/server.ts";
import { openTextModel } from "../../../coordinator/text/open.ts";
import { eventsOf } from "../../support/scripted-apis.ts";
import { ScriptedEngine } from "../../support/scripted-engine.ts";
import { toyTextModel } from "../../support/toy-text-model.ts";

vi.mock("../../../common/checkpoint/open.ts", () => ({
  openCheckpoint: async () => ({ config: { vocabularySize: 263, layers: [] } }),
}));
vi.mock("../../../coordinator/engine/start.ts", () => ({ startEngine: vi.fn() }));
vi.mock("../../../coordinator/generation/policies.ts", async (original) => ({
  ...(await original()),
  openPolicies: async () => ({ defaults: {} }),
}));
vi.mock("../../../coordinator/text/open.ts", () => ({ openTextModel: vi.fn() }));

const options = {
  servedModelName: "toy",
  host: "127.0.0.1",
  port: 0,
  grpcPort: 0,
  logger: pino({ level: "silent" }),
} as ServerOptions;
let engine: ScriptedEngine;

beforeEach(() => {
  engine = new ScriptedEngine();
  vi.mocked(startEngine).mockReset().mockResolvedValue(engine);
  vi.mocked(openTextModel).mockReset().mockResolvedValue(toyTextModel());
});

async function occupy(port = 0) {
  const server = createServer();
  await once(server.listen(port, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return { port: (server.address() as AddressInfo).port, release: () => once(server.close(), "close") };
}

test("closing tells running requests why, and frees both ports", async () => {
  const server = await startServer(options);
  const body = JSON.stringify({ prompt: "a", stream: true });
  const response = await fetch(`${server.httpAddress}/v1/completions`, { method: "POST", body });
  await server.close();
  expect(await eventsOf(response)).toMatchObject([{ error: { code: 503, message: "The server is shutting down" } }]);
  for (const address of [server.httpAddress, server.grpcAddress]) await occupy(Number(address.split(":").pop()));
});

test.each([
  ["port", "--port"],
  ["grpcPort", "--grpc-port"],
])("a busy %s is named before any worker starts", async (option, flag) => {
  const { port } = await occupy();
  const failure = new UserError(`Port ${port} on 127.0.0.1 is already in use. Choose another with ${flag}.`);
  await expect(startServer({ ...options, [option]: port })).rejects.toEqual(failure);
  expect(startEngine).not.toHaveBeenCalled();
});

test.each(["port", "grpcPort"])("a %s taken while the model loads stops the workers", async (option) => {
  const { port, release } = await occupy();
  await release();
  vi.mocked(startEngine).mockImplementation(() => occupy(port).then(() => engine));
  await expect(startServer({ ...options, [option]: port })).rejects.toThrow(`Port ${port} on 127.0.0.1 is already`);
  expect(engine.status()[0].state).toBe("stopped");
});

test("one port cannot serve both protocols", async () => {
  const { port } = await occupy();
  await expect(startServer({ ...options, port, grpcPort: port })).rejects.toThrow(/must differ/);
});

test("a tokenizer that cannot be read stops the workers, even those still starting", async () => {
  vi.mocked(startEngine).mockReturnValue(new Promise((resolve) => setTimeout(resolve, 50, engine)));
  vi.mocked(openTextModel).mockRejectedValue(new UserError("No tokenizer"));
  await expect(startServer(options)).rejects.toThrow("No tokenizer");
  expect(engine.status()[0].state).toBe("stopped");
});
