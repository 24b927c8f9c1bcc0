import { randomUUID } from "node:crypto";
import type { AddressInfo } from "node:net";
import { type FastifyInstance, type FastifyReply, fastify } from "fastify";
import type { Logger } from "pino";
import { apiKeyCheck, missingKeyMessage } from "../api-key.ts";
import { quoted } from "../generation/errors.ts";
import { limits } from "../generation/limits.ts";
import type { ServedModel } from "../generation/served-model.ts";
import { joinHostPort, type Listener, type ListenOptions, listenFailure } from "../ports.ts";
import { chatRoute } from "./chat.ts";
import { completionsRoute } from "./completions.ts";
import { describeError, type ErrorBody, errorBody } from "./errors.ts";
import { parseJsonBody } from "./json-body.ts";
import { addMetricsRoute } from "./metrics.ts";
import { addStatusRoutes } from "./status.ts";
import { addTokenizerRoutes } from "./tokenize.ts";

/** Probes and scrapers have no key. */
const OPEN_ROUTES = new Set<string | undefined>(["/health", "/metrics"]);

export async function serveHttp(model: ServedModel, options: ListenOptions, logger: Logger): Promise<Listener> {
  const { host, port, apiKey } = options;
  const app = fastify({
    bodyLimit: limits.requestBytes,
    genReqId: () => randomUUID(),
    // The closed engine answers instead, with the usual error body.
    return503OnClosing: false,
    // Fastify's own compilers would load Ajv at start-up, for nothing.
    schemaController: { compilersFactory: { buildValidator: noSchemas, buildSerializer: noSchemas } },
    frameworkErrors: (error, _request, reply) => sendError(reply, describeError(error, logger)),
  });

  // Whatever its content type says: `curl -d` calls JSON a form.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser("*", { parseAs: "buffer" }, async (_: unknown, body: Buffer) => parseJsonBody(body));

  const accepts = apiKey ? apiKeyCheck(apiKey) : () => true;
  app.addHook("onRequest", (request, reply, proceed) => {
    reply.header("x-request-id", request.id);
    if (OPEN_ROUTES.has(request.routeOptions.url) || accepts(request.headers.authorization)) proceed();
    else sendError(reply.header("www-authenticate", "Bearer"), errorBody(401, missingKeyMessage));
  });
  app.setErrorHandler((error, _request, reply) => sendError(reply, describeError(error, logger)));
  app.setNotFoundHandler(({ method, url }, reply) => {
    sendError(reply, errorBody(404, `There is no route for ${method} ${quoted(url)}.`));
  });

  app.post("/v1/completions", completionsRoute(model, logger));
  app.post("/v1/chat/completions", chatRoute(model, logger));
  addTokenizerRoutes(app, model);
  addStatusRoutes(app, model);
  addMetricsRoute(app, model.engine);

  await app.ready();
  await app.listen({ host, port }).catch((error) => {
    throw listenFailure(error, host, port, "--port");
  });
  const bound = app.server.address() as AddressInfo;
  return { address: `http://${joinHostPort(host, bound.port)}`, close: (graceMs) => shutDown(app, graceMs) };
}

function noSchemas(): never {
  throw new Error("Routes check their bodies with readFields, not with Fastify's schemas.");
}

function sendError(reply: FastifyReply, body: ErrorBody): void {
  reply.code(body.error.code).send(body);
}

async function shutDown(app: FastifyInstance, graceMs: number): Promise<void> {
  const timer = setTimeout(() => app.server.closeAllConnections(), graceMs);
  await app.close();
  clearTimeout(timer);
}
