import { status } from "@grpc/grpc-js";
import {
  AuthenticationError,
  ConnectionError,
  HeadshardError,
  InvalidRequestError,
  NotFoundError,
  OverloadedError,
  UnavailableError,
} from "./errors.js";

/** @import { ServiceError } from "@grpc/grpc-js" */

export const REQUEST_ID_HEADER = "x-request-id";

/** @param {ServiceError} failure */
function classOf({ code, details }) {
  switch (code) {
    case status.INVALID_ARGUMENT:
    case status.FAILED_PRECONDITION:
      return InvalidRequestError;
    case status.UNAUTHENTICATED:
      return AuthenticationError;
    case status.NOT_FOUND:
      return NotFoundError;
    case status.RESOURCE_EXHAUSTED:
      // gRPC gives a message that is too large the same code as a full queue.
      return /larger than/.test(details) ? InvalidRequestError : OverloadedError;
    case status.UNAVAILABLE:
      return /No connection established|Name resolution failed/.test(details) ? ConnectionError : UnavailableError;
    default:
      return HeadshardError;
  }
}

/**
 * @param {ServiceError} failure
 * @param {string} address
 */
export function toClientError(failure, address) {
  const { details, metadata } = failure;
  const code = status[failure.code];
  const ErrorClass = classOf(failure);
  if (ErrorClass === ConnectionError) {
    const cause = /Last error: (.*?)(?:\. Resolution note|$)/s.exec(details)?.[1];
    return new ConnectionError(`no gRPC server answers at ${address} (${cause ?? details})`, code);
  }
  const requestId = metadata.get(REQUEST_ID_HEADER)[0]?.toString();
  return new ErrorClass(details || `the call failed with ${code}`, code, requestId);
}
