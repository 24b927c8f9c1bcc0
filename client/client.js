import { Client, Metadata } from "@grpc/grpc-js";
import { addressOfPeer, channelSecurity } from "../common/grpc-security.js";
import { prepareCall } from "./codec.js";
import { REQUEST_ID_HEADER, toClientError } from "./failures.js";

/** @import { ServiceError } from "@grpc/grpc-js" */
/** @import { CallOptions, ClientOptions, HeadshardClient as Declared } from "./index.js" */

const CHANNEL_DEFAULTS = {
  // A long reply with log-probabilities passes gRPC's 4 MiB.
  "grpc.max_receive_message_length": -1,
  // Pings end a call whose server has vanished. Proxies drop a client that sends them more often than this.
  "grpc.keepalive_time_ms": 300_000,
};

/** @type {(name: string, value: string | undefined) => void} */
function checkHeader(name, value = "") {
  // gRPC's own message would repeat the value, which may be a secret.
  if (/[^ -~]/.test(value)) throw new TypeError(`${name} may hold only printable ASCII characters`);
}

/** @implements {Declared} */
export class HeadshardClient {
  #address;
  #apiKey;
  #channel;

  /** @param {ClientOptions} [options] */
  constructor(options = {}) {
    if (typeof options !== "object") throw new TypeError('give options, such as { address: "host:port" }');
    const { address = "127.0.0.1:50051", apiKey, tls, channelOptions } = options;
    if (/^https?:\/\//.test(address)) {
      throw new TypeError(`the gRPC address is host:port, and not a URL such as ${address}`);
    }
    checkHeader("apiKey", apiKey);
    this.#address = address;
    this.#apiKey = apiKey;
    try {
      const [security, naming] = channelSecurity(addressOfPeer(address), tls === true ? {} : tls || undefined);
      this.#channel = new Client(address, security, { ...CHANNEL_DEFAULTS, ...naming, ...channelOptions });
    } catch (cause) {
      const { message } = /** @type {Error} */ (cause);
      throw new TypeError(`cannot open a channel to ${JSON.stringify(address)}: ${message}`, { cause });
    }
  }

  /** @type {Declared["generate"]} */
  generate(request, options) {
    return this.#call("Generate", request, options);
  }

  /** @type {Declared["generateStream"]} */
  async *generateStream(request, { signal, requestId } = {}) {
    signal?.throwIfAborted();
    const prepared = prepareCall("GenerateStream", request);
    const call = this.#channel.makeServerStreamRequest(...prepared, this.#metadata(requestId));
    const cancel = () => call.cancel();
    // A cancellation is reported after the loop has stopped listening.
    call.on("error", () => {});
    signal?.addEventListener("abort", cancel);
    try {
      for await (const piece of call) {
        signal?.throwIfAborted();
        yield piece;
      }
    } catch (failure) {
      signal?.throwIfAborted();
      throw toClientError(/** @type {ServiceError} */ (failure), this.#address);
    } finally {
      signal?.removeEventListener("abort", cancel);
      cancel();
    }
  }

  /** @type {Declared["tokenize"]} */
  tokenize(request, options) {
    return this.#call("Tokenize", request, options);
  }

  /** @type {Declared["detokenize"]} */
  detokenize(request, options) {
    return this.#call("Detokenize", request, options);
  }

  /** @type {Declared["getModelInfo"]} */
  getModelInfo(request, options) {
    return this.#call("GetModelInfo", request ?? {}, options);
  }

  /** @type {Declared["getClusterInfo"]} */
  getClusterInfo(request, options) {
    return this.#call("GetClusterInfo", request ?? {}, options);
  }

  close() {
    this.#channel.close();
  }

  /** @type {(method: string, request: object, options?: CallOptions) => Promise<any>} */
  #call(method, request, { signal, requestId } = {}) {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const prepared = prepareCall(method, request);
      const call = this.#channel.makeUnaryRequest(...prepared, this.#metadata(requestId), (failure, reply) => {
        signal?.removeEventListener("abort", cancel);
        if (failure) reject(signal?.aborted ? signal.reason : toClientError(failure, this.#address));
        else resolve(reply);
      });
      const cancel = () => call.cancel();
      signal?.addEventListener("abort", cancel);
    });
  }

  /** @param {string | undefined} requestId */
  #metadata(requestId) {
    checkHeader("requestId", requestId);
    const metadata = new Metadata();
    if (this.#apiKey) metadata.set("authorization", `Bearer ${this.#apiKey}`);
    if (requestId) metadata.set(REQUEST_ID_HEADER, requestId);
    return metadata;
  }
}
