import { Agent as PlainAgent } from "node:http";
import { Agent as SecureAgent } from "node:https";
import { text } from "node:stream/consumers";
import { messageOf, UserError } from "../../../common/errors.ts";
import type { Credentials } from "../../flags/access.ts";
import { completionFields, reasonIn, ServerError, send, timeStream } from "../client.ts";
import { DESCRIBE_TIMEOUT_MS, type Target } from "./target.ts";

/** vLLM closes a connection after five idle seconds, and one that closes as it is reused fails its request. */
const IDLE_MS = 4000;

/** Any server with OpenAI's completions and `ignore_eos`. A connection is kept until it has been idle for `idleMs`. */
export function httpTarget(url: string, { apiKey, tls }: Credentials = {}, idleMs = IDLE_MS): Target {
  if (tls && !url.startsWith("https:")) throw new UserError("--tls-* files need an https:// --base-url");
  const agent = new (url.startsWith("https:") ? SecureAgent : PlainAgent)({ keepAlive: true, timeout: idleMs });
  const call = async (path: string, signal: AbortSignal, fields?: object) => {
    const response = await send(url + path, fields && JSON.stringify(fields), apiKey, signal, { ...tls, agent });
    const status = response.statusCode;
    if (status !== 200) throw new ServerError(`status ${status}: ${reasonIn(await text(response))}`, status);
    return response;
  };
  const hasStatus = (error: unknown, status: number) => error instanceof ServerError && error.status === status;
  return {
    async describe(name) {
      try {
        const listed = JSON.parse(await text(await call("/v1/models", AbortSignal.timeout(DESCRIBE_TIMEOUT_MS))));
        const cards: { id: string; max_model_len?: number }[] = listed?.data ?? [];
        const card = cards.find(({ id }) => name === undefined || id === name);
        if (card) return { name: card.id, maxLength: card.max_model_len ?? undefined };
        throw new Error(
          cards.length > 0 ? `it has ${cards.map(({ id }) => id).join(", ")}, not ${name}` : "it lists none",
        );
      } catch (error) {
        if (hasStatus(error, 401)) throw new UserError(`${url} needs the right --api-key`);
        throw new UserError(`cannot find the model at ${url}/v1/models: ${messageOf(error)}`);
      }
    },
    async stream(request, signal, onPiece) {
      const sentAt = performance.now();
      const response = await call("/v1/completions", signal, { model: request.model, ...completionFields(request) });
      return timeStream(response, sentAt, onPiece);
    },
    isRefusal: (error) => hasStatus(error, 429),
    close: () => agent.destroy(),
  };
}
