import type { AddressInfo } from "node:net";
import { type FastifyInstance, type FastifyReply, fastify } from "fastify";
import type { Logger } from "pino";
import { apiKeyCheck, missingKeyMessage } from "../api-key.ts";
import { quoted } from "../generation/errors.ts";
import { limits } from "../generation/limits.ts";
import type { ServedModel } from "../generation/served-model.ts";
import { chooseRequestId, REQUEST_ID_HEADER } from "../metrics/request-trace.ts";
import { joinHostPort, type Listener, type ListenOptions, listenFailure } from "../ports.ts";
import { addBatchRoutes } from "./batches.ts";
import { chatRoute } from "./chat.ts";
import { completionsRoute } from "./completions.ts";
import { connectionOptions, refuseBadCertificates } from "./connections.ts";
import { addConsoleRoute, askForKey, isConsole } from "./console.ts";
import { describeError, type ErrorBody, errorBody } from "./errors.ts";
import { parseJsonBody } from "./json-body.ts";
import { addMetricsRoute } from "./metrics.ts";
import { addPolicyListRoute } from "./policy-list.ts";
import { isProbe, traceRequest } from "./request-log.ts";
import { addStatusRoutes } from "./status.ts";
import { addTokenizerRoutes } from "./tokenize.ts";

const RETRY_AFTER_SECONDS = 1;

export async function serveHttp(model: ServedModel, options: ListenOptions, logger: Logger): Promise<Listener> {
  const { host, port, apiKey, tls } = options;
  const app: FastifyInstance = fastify({
    ...connectionOptions(tls),
    bodyLimit: limits.requestBytes,
    genReqId: ({ headers }) => chooseRequestId(headers[REQUEST_ID_HEADER]),
    // The closed engine answers instead, with the usual error body.
    return503OnClosing: false,
    // Fastify's own compilers would load Ajv at start-up, for nothing.
    schemaController: { compilersFactory: { buildValidator: noSchemas, buildSerializer: noSchemas } },
    frameworkErrors: (error, request, reply) => {
      traceRequest(request, reply, model.tallies, logger);
      sendError(reply, describeError(error, logger, request.id));
    },
  });
  if (tls?.clientCertificates === "optional") refuseBadCertificates(app.server);

  // Whatever its content type says: `curl -d` calls JSON a form.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser("*", { parseAs: "buffer" }, async (_: unknown, body: Buffer) => parseJsonBody(body));

  const accepts = apiKeyCheck(apiKey);
  app.decorateRequest("trace");
  app.addHook("onRequest", (request, reply, proceed) => {
    traceRequest(request, reply, model.tallies, logger);
    if (isProbe(request) || accepts(request.headers.authorization)) return proceed();
    reply.header("www-authenticate", "Bearer");
    if (isConsole(request)) askForKey(reply).catch(proceed);
    else sendError(reply, errorBody(401, missingKeyMessage));
  });
  app.setErrorHandler((error, { id }, reply) => sendError(reply, describeError(error, logger, id)));
  app.setNotFoundHandler(({ method, url }, reply) => {
    sendError(reply, errorBody(404, `There is no route for ${method} ${quoted(url)}.`));
  });

  app.post("/v1/completions", completionsRoute(model, logger));
  app.post("/v1/chat/completions", chatRoute(model, logger));
  addBatchRoutes(app, model);
  addTokenizerRoutes(app, model);
  addStatusRoutes(app, model);
  addMetricsRoute(app, model);
  addPolicyListRoute(app, model);
  addConsoleRoute(app);

  await app.ready();
  await app.listen({ host, port }).catch((error) => {
    throw listenFailure(error, host, port, "--port");
  });
  const bound = app.server.address() as AddressInfo;
  const address = `${tls ? "https" : "http"}://${joinHostPort(host, bound.port)}`;
  return { address, close: (graceMs) => shutDown(app, graceMs) };
}

function noSchemas(): never {
  throw new Error("Routes check their bodies with readFields, not with Fastify's schemas.");
}

function sendError(reply: FastifyReply, body: ErrorBody): void {
  const { code } = body.error;
  if (code === 429 || code === 503) reply.header("retry-after", RETRY_AFTER_SECONDS);
  // A route may have set another type before it failed.
  reply.code(code).type("application/json; charset=utf-8").send(body);
}

async function shutDown(app: FastifyInstance, graceMs: number): Promise<void> {
  const timer = setTimeout(() => app.server.closeAllConnections(), graceMs);
  await app.close();
  clearTimeout(timer);
}
