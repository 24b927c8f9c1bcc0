import { OverloadedError } from "../../../client/index.js";
import { UserError } from "../../../common/errors.ts";
import type { Credentials } from "../../flags/access.ts";
import { explain, openClient } from "../../grpc-client.ts";
import type { Timing } from "../server.ts";
import { DESCRIBE_TIMEOUT_MS, type Target } from "./target.ts";

/** Each target has a connection of its own, which all its requests share. */
export function grpcTarget(address: string, credentials: Credentials = {}): Target {
  const connection = { address, ...credentials, channelOptions: { "grpc.use_local_subchannel_pool": 1 } };
  const client = openClient(connection);
  return {
    async describe(model) {
      const signal = AbortSignal.timeout(DESCRIBE_TIMEOUT_MS);
      const info = await client.getModelInfo({ model }, { signal }).catch((error) => {
        if (signal.aborted) throw new UserError(`${address} did not answer in ${DESCRIBE_TIMEOUT_MS / 1000} s`);
        throw explain(error, connection);
      });
      return { name: info.name, maxLength: info.maxModelLen };
    },
    async stream({ model, prompt, maxTokens }, signal, onPiece) {
      const timing: Timing = { sentAt: performance.now(), arrivals: [], tokens: 0, cachedTokens: 0 };
      const request = { model, tokens: { ids: prompt }, maxTokens, ignoreEos: true, sampling: { temperature: 0 } };
      for await (const { choices, usage } of client.generateStream(request, { signal })) {
        const at = performance.now();
        const tokens = choices[0]?.tokenIds.length ?? 0;
        if (tokens > 0) timing.arrivals.push(at);
        timing.tokens += tokens;
        timing.promptTokens = usage?.promptTokens;
        timing.cachedTokens = usage?.cachedTokens ?? 0;
        await onPiece?.(at);
      }
      return timing;
    },
    isRefusal: (error) => error instanceof OverloadedError,
    close: () => client.close(),
  };
}
