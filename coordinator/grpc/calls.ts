import type { EventEmitter } from "node:events";
import {
  type handleClientStreamingCall,
  type handleServerStreamingCall,
  type handleUnaryCall,
  status,
} from "@grpc/grpc-js";
import type { Logger } from "pino";
import { loggableFault } from "../../common/redaction.ts";
import { BatchApiError } from "../batches/errors.ts";
import { LethalRequestError, OverloadedError, UnavailableError } from "../engine/engine.ts";
import { InvalidRequestError, UnknownModelError } from "../generation/errors.ts";
import { pacedWriter } from "../generation/paced-writer.ts";
import type { RequestTrace } from "../metrics/request-trace.ts";
import { traceOf } from "./interceptors.ts";

/** A status travels in a header, and clients drop the call if that is too large. */
const longestDetails = 800;

const batchStatuses = {
  "no-queue": status.UNIMPLEMENTED,
  "not-found": status.NOT_FOUND,
  "too-large": status.INVALID_ARGUMENT,
};

export function unary<Request, Response>(
  logger: Logger,
  handle: (request: Request, signal: AbortSignal, trace: RequestTrace) => Promise<Response>,
): handleUnaryCall<Request, Response> {
  return async (call, respond) => {
    const signal = cancellationOf(call);
    try {
      respond(null, await handle(call.request, signal, traceOf(call)));
    } catch (error) {
      if (!signal.aborted) respond(toStatus(error, logger, traceOf(call).id));
    }
  };
}

export function streaming<Request, Response>(
  logger: Logger,
  handle: (
    request: Request,
    signal: AbortSignal,
    send: (response: Response) => Promise<void> | undefined,
    trace: RequestTrace,
  ) => Promise<void>,
): handleServerStreamingCall<Request, Response> {
  return async (call) => {
    const signal = cancellationOf(call);
    try {
      await handle(call.request, signal, pacedWriter(call), traceOf(call));
      call.end();
    } catch (error) {
      if (!signal.aborted) call.emit("error", toStatus(error, logger, traceOf(call).id));
    }
  };
}

export function uploading<Request, Response>(
  logger: Logger,
  handle: (requests: AsyncIterable<Request>) => Promise<Response>,
): handleClientStreamingCall<Request, Response> {
  return async (call, respond) => {
    const signal = cancellationOf(call);
    try {
      // A handler that stops reading must still be able to answer.
      respond(null, await handle(call.iterator({ destroyOnReturn: false })));
    } catch (error) {
      if (!signal.aborted) respond(toStatus(error, logger, traceOf(call).id));
    }
  };
}

/** Aborts on a cancellation, a passed deadline or a lost connection, and harmlessly after a normal end too. */
function cancellationOf(call: EventEmitter): AbortSignal {
  const controller = new AbortController();
  call.once("cancelled", () => controller.abort());
  return controller.signal;
}

function toStatus(error: unknown, logger: Logger, requestId?: string): { code: status; details: string } {
  const withMessage = (code: status, { message }: Error) => ({
    code,
    // grpc-js cannot encode half of a surrogate pair, which the cut may leave.
    details: Buffer.from(message.slice(0, longestDetails)).toString(),
  });
  if (error instanceof InvalidRequestError) return withMessage(status.INVALID_ARGUMENT, error);
  if (error instanceof UnknownModelError) return withMessage(status.NOT_FOUND, error);
  if (error instanceof BatchApiError) return withMessage(batchStatuses[error.kind], error);
  if (error instanceof LethalRequestError) return withMessage(status.FAILED_PRECONDITION, error);
  if (error instanceof OverloadedError) return withMessage(status.RESOURCE_EXHAUSTED, error);
  if (error instanceof UnavailableError) return withMessage(status.UNAVAILABLE, error);
  logger.error({ request_id: requestId, fault: loggableFault(error) }, "A gRPC call failed");
  return { code: status.INTERNAL, details: "The server failed. Its log has the cause." };
}
