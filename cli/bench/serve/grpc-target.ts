import { type ServiceError, status } from "@grpc/grpc-js";
import type { GenerateResponse } from "../../../proto/generated/headshard/v1/inference.ts";
import type { Credentials } from "../../flags/access.ts";
import { explain, openChannel } from "../../grpc-client.ts";
import { receive } from "../client.ts";
import { DESCRIBE_TIMEOUT_MS, type Target } from "./target.ts";

/** Each target has a connection of its own, which all its requests share. */
export function grpcTarget(address: string, credentials: Credentials = {}): Target {
  const { stub, metadata } = openChannel(address, credentials, { "grpc.use_local_subchannel_pool": 1 });
  return {
    describe: (model) =>
      new Promise((resolve, reject) => {
        stub.GetModelInfo({ model }, metadata, { deadline: Date.now() + DESCRIBE_TIMEOUT_MS }, (error, info) =>
          error
            ? reject(explain(error, address, credentials.tls))
            : resolve({ name: info.name, maxLength: info.maxModelLen }),
        );
      }),
    async stream({ model, prompt, maxTokens }, signal, onPiece) {
      const sentAt = performance.now();
      const request = { model, tokens: { ids: prompt }, maxTokens, ignoreEos: true, sampling: { temperature: 0 } };
      const call = stub.GenerateStream(request, metadata);
      signal.addEventListener("abort", () => call.cancel(), { once: true });
      const pieces = await receive<GenerateResponse>(call, onPiece);
      const tokensIn = ({ choices }: GenerateResponse) => choices[0]?.tokenIds.length ?? 0;
      const usage = pieces.at(-1)?.piece.usage;
      return {
        sentAt,
        arrivals: pieces.filter(({ piece }) => tokensIn(piece) > 0).map(({ at }) => at),
        tokens: pieces.reduce((total, { piece }) => total + tokensIn(piece), 0),
        promptTokens: usage?.promptTokens,
        cachedTokens: usage?.cachedTokens ?? 0,
      };
    },
    isRefusal(error) {
      const { code, details } = error as ServiceError;
      // gRPC gives a message that is too large the same code.
      return code === status.RESOURCE_EXHAUSTED && !/larger than/.test(details);
    },
    close: () => stub.close(),
  };
}
