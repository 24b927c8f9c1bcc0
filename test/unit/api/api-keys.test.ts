import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { Metadata, Server, status } from "@grpc/grpc-js";
import type { FastifyInstance } from "fastify";
import { expect, onTestFinished, test, vi } from "vitest";
import { accessWarnings, type ServerTls } from "../../../coordinator/access.ts";
import { inference, serveScript } from "../../support/scripted-apis.ts";
import { EOS } from "../../support/toy-text-model.ts";

const KEYS = ["old-key", "new-key"];
const WRONG = [undefined, "Bearer wrong", "Bearer ", "Bearer old-key,new-key", "old-key"];
const headersWith = (authorization?: string): Record<string, string> => (authorization ? { authorization } : {});

/** The lists come from the libraries as the server registers with them, so that no later route can be left out. */
async function serveAndList() {
  const routes: { method: string; url: string }[] = [];
  const listen = (message: unknown) =>
    (message as { fastify: FastifyInstance }).fastify.addHook("onRoute", ({ method, url }) => {
      for (const one of [method].flat()) routes.push({ method: one, url });
    });
  subscribe("fastify.initialization", listen);
  const register = vi.spyOn(Server.prototype, "register");
  onTestFinished(() => {
    unsubscribe("fastify.initialization", listen);
    register.mockRestore();
  });
  const server = await serveScript({ tokens: [EOS] }, KEYS);
  return { ...server, routes, rpcs: register.mock.calls.map(([path]) => path) };
}

test("every route but health and metrics refuses a missing or wrong key, and takes either right one", async () => {
  const { httpAddress, routes } = await serveAndList();
  const open = new Set<string>();
  for (const { method, url } of [...routes, { method: "GET", url: "/absent" }]) {
    const isRefused = async (authorization?: string) => {
      const response = await fetch(httpAddress + url.replace(/:\w+|\*/g, "health"), {
        method,
        headers: headersWith(authorization),
      });
      await response.arrayBuffer();
      return response.status === 401;
    };
    for (const wrong of WRONG) if (!(await isRefused(wrong))) open.add(url);
    for (const key of KEYS) expect(await isRefused(`bearer ${key}`), `${method} ${url}`).toBe(false);
  }
  expect([...open].sort()).toEqual(["/health", "/health/live", "/metrics"]);
  for (const url of ["/v1/chat/completions", "/v1/files", "/v1/batches"])
    expect(routes).toContainEqual({ method: "POST", url });
});

test("so does every RPC but health", async () => {
  const { grpc, rpcs } = await serveAndList();
  const asIs = (bytes: Buffer) => bytes;
  const open = new Set<string>();
  for (const path of rpcs) {
    // On the wire every kind of call is a two-way stream, and an empty message is one of any type.
    const isRefused = async (authorization?: string) => {
      const call = grpc.client.makeBidiStreamRequest(
        path,
        asIs,
        asIs,
        Metadata.fromHttp2Headers(headersWith(authorization)),
      );
      const ended = new Promise<{ code: status }>((resolve) => call.on("status", resolve));
      call.on("error", () => {}).on("data", () => call.cancel());
      call.end(Buffer.alloc(0));
      return (await ended).code === status.UNAUTHENTICATED;
    };
    for (const wrong of WRONG) if (!(await isRefused(wrong))) open.add(path);
    for (const key of KEYS) expect(await isRefused(`Bearer ${key}`), path).toBe(false);
  }
  expect([...open].sort()).toEqual(["Check", "List", "Watch"].map((name) => `/grpc.health.v1.Health/${name}`));
  expect(rpcs).toContain(inference.GenerateStream.path);
  expect(rpcs).toContain("/headshard.v1.BatchService/CreateBatch");
  expect(rpcs).toContain("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo");
});

test("the process is live while no replica is ready", async () => {
  const { httpAddress, engine } = await serveScript({ tokens: [] }, KEYS);
  for (const state of ["starting", "draining", "failed"] as const) {
    engine.fail("No replica", state);
    const responses = await Promise.all(["/health", "/health/live"].map((path) => fetch(httpAddress + path)));
    expect(responses.map((response) => response.status)).toEqual([503, 200]);
  }
});

test("a server that anyone can use is warned of", () => {
  const warns = (host: string, access = {}) => /no API key/.test(accessWarnings({ host, ...access }).join());
  const hosts = [
    "127.0.0.1",
    "127.8.0.1",
    "::1",
    "::ffff:127.0.0.1",
    "LocalHost",
    "0.0.0.0",
    "::",
    "192.0.2.7",
    "node-1",
  ];
  expect(hosts.filter((host) => warns(host))).toEqual(["0.0.0.0", "::", "192.0.2.7", "node-1"]);
  const tls = (clientCertificates: ServerTls["clientCertificates"]) => ({ tls: { clientCertificates } });
  const accesses = [{ apiKey: [] }, tls("optional"), { apiKey: "k" }, tls("required")];
  expect(accesses.map((access) => warns("0.0.0.0", access))).toEqual([true, true, false, false]);
});
