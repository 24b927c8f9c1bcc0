import {
  Metadata,
  ServerInterceptingCall,
  type ServerInterceptingCallInterface,
  type ServerInterceptor,
  status,
} from "@grpc/grpc-js";
import type { Logger } from "pino";
import { apiKeyCheck, missingKeyMessage } from "../api-key.ts";
import { limits } from "../generation/limits.ts";
import type { FailureCause } from "../metrics/failure-cause.ts";
import { chooseRequestId, REQUEST_ID_HEADER, RequestTrace, reportRequest } from "../metrics/request-trace.ts";
import type { Tallies } from "../metrics/tallies.ts";

const CAUSES: Partial<Record<status, FailureCause | "cancelled">> = {
  [status.CANCELLED]: "cancelled",
  [status.DEADLINE_EXCEEDED]: "cancelled",
  [status.UNAUTHENTICATED]: "unauthenticated",
  [status.NOT_FOUND]: "not_found",
  [status.RESOURCE_EXHAUSTED]: "overloaded",
  [status.UNAVAILABLE]: "unavailable",
  [status.INTERNAL]: "internal",
};

/** A call's metadata is the one object that both its interceptors and its handler see. */
const traces = new WeakMap<Metadata, RequestTrace>();

export function traceOf(call: { metadata: Metadata }): RequestTrace {
  return traces.get(call.metadata) ?? new RequestTrace();
}

const isProbe = (path: string) => path.startsWith("/grpc.health.v1.Health/");

/** Gives each call its trace, returns the id in headers and trailers, and reports the call's end. It must come first. */
export function traceCalls(tallies: Tallies, logger: Logger): ServerInterceptor {
  return ({ path }, call) => {
    let trace: RequestTrace;
    let code: status | undefined;
    let isNamed = false;
    let isReceived = false;
    const withId = (metadata: Metadata) => {
      if (trace) metadata.set(REQUEST_ID_HEADER, trace.id);
      return metadata;
    };
    watchStatus(call, (sent, trailers) => {
      code ??= sent;
      withId(trailers);
    });
    const report = () => {
      const ending = code ?? status.CANCELLED;
      const isTooLarge = ending === status.RESOURCE_EXHAUSTED && !isReceived;
      const error = ending === status.OK ? undefined : isTooLarge ? "too_large" : (CAUSES[ending] ?? "invalid");
      const end = { route: path, status: status[ending], error, isProbe: isProbe(path) };
      reportRequest(trace, { protocol: "grpc", ...end }, tallies, logger);
    };
    return new ServerInterceptingCall(call, {
      start: (listen) =>
        listen({
          onReceiveMetadata: (metadata, next) => {
            trace = new RequestTrace(chooseRequestId(metadata.get(REQUEST_ID_HEADER)[0]));
            isNamed = metadata.get(REQUEST_ID_HEADER).length > 0;
            traces.set(metadata, trace);
            next(metadata);
          },
          onReceiveMessage: (message, next) => {
            // vLLM's clients name a request inside it.
            if (!isNamed && message.requestId) trace.id = chooseRequestId(message.requestId);
            next(message);
          },
          onReceiveHalfClose: (next) => {
            isReceived = true;
            next();
          },
          // This follows a normal end too.
          onCancel: report,
        }),
      sendMetadata: (metadata, next) => next(withId(metadata)),
    });
  };
}

/** grpc-js answers a passed deadline or an oversized message itself, where no interceptor's `sendStatus` sees it. */
function watchStatus(call: ServerInterceptingCallInterface, watch: (code: status, trailers: Metadata) => void): void {
  const send = call.sendStatus.bind(call);
  call.sendStatus = (sent) => {
    const metadata = sent.metadata ?? new Metadata();
    watch(sent.code, metadata);
    send({ ...sent, metadata });
  };
}

export function requireApiKey(apiKey: string | string[] | undefined): ServerInterceptor {
  const accepts = apiKeyCheck(apiKey);
  return ({ path }, call) =>
    new ServerInterceptingCall(call, {
      start: (listen) =>
        listen({
          onReceiveMetadata: (metadata, next) => {
            if (isProbe(path) || accepts(metadata.get("authorization")[0]?.toString())) next(metadata);
            else call.sendStatus({ code: status.UNAUTHENTICATED, details: missingKeyMessage });
          },
        }),
    });
}

/** Ends a call whose request never arrives whole. A two-way stream, as reflection has, may stay open. */
export const limitArrivalTime: ServerInterceptor = ({ requestStream, responseStream }, call) => {
  if (requestStream && responseStream) return new ServerInterceptingCall(call);
  const details = `The request did not arrive within ${limits.requestSeconds} seconds.`;
  let timer: NodeJS.Timeout | undefined;
  return new ServerInterceptingCall(call, {
    start: (listen) =>
      listen({
        onReceiveMetadata: (metadata, next) => {
          timer = setTimeout(
            () => call.sendStatus({ code: status.DEADLINE_EXCEEDED, details }),
            limits.requestSeconds * 1000,
          );
          next(metadata);
        },
        onReceiveHalfClose: (next) => {
          clearTimeout(timer);
          next();
        },
        onCancel: () => clearTimeout(timer),
      }),
  });
};
