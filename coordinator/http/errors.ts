import type { FastifyError } from "fastify";
import type { Logger } from "pino";
import { loggableFault } from "../../common/redaction.ts";
import { BatchApiError } from "../batches/errors.ts";
import { LethalRequestError, OverloadedError, UnavailableError } from "../engine/engine.ts";
import { InvalidRequestError, UnknownModelError } from "../generation/errors.ts";
import { limits } from "../generation/limits.ts";

/** vLLM's shape: `code` is the HTTP status. */
export interface ErrorBody {
  error: { message: string; type: string; param: string | null; code: number };
}

const errorTypes: Record<number, string> = {
  401: "AuthenticationError",
  404: "NotFoundError",
  422: "UnprocessableEntityError",
  429: "RateLimitError",
  500: "InternalServerError",
  501: "NotImplementedError",
  503: "ServiceUnavailableError",
};

const batchStatuses = { "no-queue": 501, "not-found": 404, "too-large": 413 };

export function errorBody(code: number, message: string, param?: string): ErrorBody {
  return { error: { message, type: errorTypes[code] ?? "BadRequestError", param: param ?? null, code } };
}

/** Also logs an error that is the server's own fault. */
export function describeError(error: unknown, logger: Logger, requestId?: string): ErrorBody {
  if (error instanceof InvalidRequestError) return errorBody(400, error.message, error.param);
  if (error instanceof UnknownModelError) return errorBody(404, error.message, "model");
  if (error instanceof BatchApiError) return errorBody(batchStatuses[error.kind], error.message);
  // Not a 5xx, which clients would send again.
  if (error instanceof LethalRequestError) return errorBody(422, error.message);
  if (error instanceof OverloadedError) return errorBody(429, error.message);
  if (error instanceof UnavailableError) return errorBody(503, error.message);
  const { statusCode = 500, message } = error as FastifyError;
  if (statusCode === 413) return errorBody(413, `The request body is over the limit of ${limits.requestBytes} bytes.`);
  if (statusCode < 500) return errorBody(statusCode, message);
  logger.error({ request_id: requestId, fault: loggableFault(error) }, "An HTTP request failed");
  return errorBody(500, "The server failed. Its log has the cause.");
}
