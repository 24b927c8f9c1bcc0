// index.d.ts says what each of these means.

export class HeadshardError extends Error {
  /** @override */ name = "HeadshardError";

  /**
   * @param {string} message
   * @param {string} code
   * @param {string} [requestId]
   */
  constructor(message, code, requestId) {
    super(message);
    this.code = code;
    this.requestId = requestId;
  }
}

export class InvalidRequestError extends HeadshardError {
  /** @override @readonly */ name = "InvalidRequestError";
}

export class AuthenticationError extends HeadshardError {
  /** @override @readonly */ name = "AuthenticationError";
}

export class NotFoundError extends HeadshardError {
  /** @override @readonly */ name = "NotFoundError";
}

export class OverloadedError extends HeadshardError {
  /** @override @readonly */ name = "OverloadedError";
}

export class UnavailableError extends HeadshardError {
  /** @override @readonly */ name = "UnavailableError";
}

export class ConnectionError extends HeadshardError {
  /** @override @readonly */ name = "ConnectionError";
}
