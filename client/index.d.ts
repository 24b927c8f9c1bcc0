import type {
  ClusterInfo,
  DetokenizeRequest,
  DetokenizeResponse,
  GenerateRequest,
  GenerateResponse,
  ModelInfo,
  ModelInfoRequest,
  TokenizeRequest,
  TokenizeResponse,
} from "./messages.js";

export type * from "./messages.js";

/** The contents of PEM files, not their paths. */
export interface TlsOptions {
  /** The authorities to trust. Default: those that Node trusts. */
  ca?: string | Uint8Array;
  /** With `key`, for a server that asks for its clients' certificates. */
  cert?: string | Uint8Array;
  key?: string | Uint8Array;
}

export interface ClientOptions {
  /** The server's gRPC address, as `host:port`. Default: `127.0.0.1:50051`. */
  address?: string;
  apiKey?: string;
  /** Default: false. */
  tls?: boolean | TlsOptions;
  /** Passed to `@grpc/grpc-js`, such as `grpc.keepalive_time_ms`. */
  channelOptions?: Readonly<Record<string, string | number>>;
}

export interface CallOptions {
  /** Aborting it frees the request on the server, and the call throws its reason. */
  signal?: AbortSignal;
  /** The call's name in the server's log. Default: the server chooses one. */
  requestId?: string;
}

/** A connection to one server, which any number of calls share. It opens on first use, and again after a failure. */
export class HeadshardClient {
  /** Throws a `TypeError` if an option cannot be used. */
  constructor(options?: ClientOptions);
  generate(request: GenerateRequest, options?: CallOptions): Promise<GenerateResponse>;
  /** The reply in pieces. The request is sent when iteration starts, and leaving the loop frees it. */
  generateStream(request: GenerateRequest, options?: CallOptions): AsyncIterableIterator<GenerateResponse>;
  tokenize(request: TokenizeRequest, options?: CallOptions): Promise<TokenizeResponse>;
  detokenize(request: DetokenizeRequest, options?: CallOptions): Promise<DetokenizeResponse>;
  getModelInfo(request?: ModelInfoRequest, options?: CallOptions): Promise<ModelInfo>;
  getClusterInfo(request?: Record<string, never>, options?: CallOptions): Promise<ClusterInfo>;
  /** Allows no more calls. Those that have reached the server go on. */
  close(): void;
}

/** A call that failed. Its subclasses name the causes that a caller can act on. */
export class HeadshardError extends Error {
  constructor(message: string, code: string, requestId?: string);
  /** The name of the gRPC status, such as `INVALID_ARGUMENT`. */
  readonly code: string;
  /** The call's name in the server's log, if it got that far. */
  readonly requestId: string | undefined;
}

/** A bad value, or a request that is too long. Sending it again cannot help. */
export class InvalidRequestError extends HeadshardError {
  readonly name: "InvalidRequestError";
}

/** The API key is missing or wrong. */
export class AuthenticationError extends HeadshardError {
  readonly name: "AuthenticationError";
}

/** The server has no such model. */
export class NotFoundError extends HeadshardError {
  readonly name: "NotFoundError";
}

/** The queue is full. Another try may succeed. */
export class OverloadedError extends HeadshardError {
  readonly name: "OverloadedError";
}

/** No replica can serve, the server is stopping, or the connection broke. Another try may succeed. */
export class UnavailableError extends HeadshardError {
  readonly name: "UnavailableError";
}

/** No connection could be made, so nothing was sent. */
export class ConnectionError extends HeadshardError {
  readonly name: "ConnectionError";
}
