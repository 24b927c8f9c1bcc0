import type { FastifyReply, FastifyRequest } from "fastify";
import type { Logger } from "pino";
import type { FailureCause } from "../metrics/failure-cause.ts";
import { REQUEST_ID_HEADER, RequestTrace, reportRequest } from "../metrics/request-trace.ts";
import type { Tallies } from "../metrics/tallies.ts";

declare module "fastify" {
  interface FastifyRequest {
    trace: RequestTrace;
  }
}

/** nginx's status for a client that left before any answer. */
const CLIENT_LEFT = 499;

const CAUSES: Record<number, FailureCause> = {
  401: "unauthenticated",
  404: "not_found",
  413: "too_large",
  422: "lethal",
  429: "overloaded",
  500: "internal",
  503: "unavailable",
};

/** Probes and scrapers have no key, and would flood the log. */
const PROBE_ROUTES = new Set<string | undefined>(["/health", "/health/live", "/metrics"]);

export function isProbe(request: FastifyRequest): boolean {
  return PROBE_ROUTES.has(request.routeOptions.url);
}

/** Gives a request its trace, and reports it when its response has closed, for whatever reason. */
export function traceRequest(request: FastifyRequest, reply: FastifyReply, tallies: Tallies, logger: Logger): void {
  request.trace = new RequestTrace(request.id);
  reply.header(REQUEST_ID_HEADER, request.id);
  const response = reply.raw;
  response.once("close", () => {
    const status = response.headersSent ? response.statusCode : CLIENT_LEFT;
    const cause = status >= 400 ? (CAUSES[status] ?? "invalid") : undefined;
    const route = `${request.method} ${request.routeOptions.url ?? "(unknown)"}`;
    const error = response.writableEnded ? cause : "cancelled";
    // An open console asks for this every second.
    const isPoll = route === "GET /v1/cluster" && status === 200;
    reportRequest(
      request.trace,
      { protocol: "http", route, status, error, isProbe: isPoll || isProbe(request) },
      tallies,
      logger,
    );
  });
}
