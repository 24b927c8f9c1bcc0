import type { Logger } from "pino";
import { OverloadedError, UnavailableError } from "../engine/engine.ts";
import { InvalidRequestError } from "../generation/errors.ts";
import type { ServedModel } from "../generation/served-model.ts";
import { readChatCall } from "../http/chat.ts";
import { readCompletionCall } from "../http/completions.ts";
import { describeError } from "../http/errors.ts";
import { parseJsonBody } from "../http/json-body.ts";
import { wholeReply } from "../http/respond.ts";
import { RequestTrace } from "../metrics/request-trace.ts";
import type { Endpoint } from "./batch.ts";
import type { Counts } from "./batch-store.ts";
import { type LineName, resultEntry, rowIdOf } from "./entries.ts";

const READERS = { "/v1/completions": readCompletionCall, "/v1/chat/completions": readChatCall };

const FAULT_CODES: Record<number, string> = { 404: "model_not_found", 422: "lethal_request", 500: "server_error" };

/** Gives a line what its route would answer, an error included. Throws if the line deserves another try instead. */
export async function answerLine(
  model: ServedModel,
  { endpoint, name, body }: { endpoint: Endpoint; name: LineName; body: string },
  signal: AbortSignal,
  logger: Logger,
): Promise<{ entry: string; counts: Counts }> {
  const request_id = rowIdOf(name);
  try {
    const call = READERS[endpoint](model, parseJsonBody(Buffer.from(body)));
    if (call.fields.stream) throw new InvalidRequestError("A batch cannot stream. Leave stream out.", "stream");
    call.request.background = true;
    const reply = await wholeReply(model, call, new RequestTrace(request_id), signal);
    const { prompt_tokens, completion_tokens, prompt_tokens_details, completion_tokens_details } = reply.usage;
    return {
      entry: resultEntry(name, { status_code: 200, request_id, body: reply }),
      counts: {
        completed: 1,
        input_tokens: prompt_tokens,
        output_tokens: completion_tokens,
        ...prompt_tokens_details,
        ...completion_tokens_details,
      },
    };
  } catch (error) {
    if (signal.aborted || error instanceof UnavailableError) throw error;
    // The engine's queue refuses no line, but the queue of grammars may.
    if (error instanceof OverloadedError) throw new UnavailableError(error.message);
    const reply = describeError(error, logger, request_id);
    const { code: status_code, message, param } = reply.error;
    const fault = { code: FAULT_CODES[status_code] ?? "invalid_request", message, param };
    return { entry: resultEntry(name, { status_code, request_id, body: reply }, fault), counts: { failed: 1 } };
  }
}
