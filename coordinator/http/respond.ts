import type { ServerResponse } from "node:http";
import type { FastifyReply } from "fastify";
import type { Logger } from "pino";
import type { Choice, Usage } from "../generation/choice.ts";
import { Generation } from "../generation/generation.ts";
import { pacedWriter } from "../generation/paced-writer.ts";
import type { GenerationRequest } from "../generation/request.ts";
import type { ServedModel } from "../generation/served-model.ts";
import type { RequestTrace } from "../metrics/request-trace.ts";
import { describeError } from "./errors.ts";
import type { GenerationFields } from "./fields.ts";

/** What differs between the replies of completions and of chat. */
export interface ReplyFormat {
  idPrefix: string;
  /** The `object` field. */
  object: string;
  /** Default: a piece is one chunk. */
  chunksOf?(piece: Choice): Choice[];
  /** `choices`, and whatever lies beside it, for a plain reply or one chunk. */
  content(choices: Choice[]): object;
}

/** A request's body, read: what to generate, and how to word the reply. */
export interface Call {
  request: GenerationRequest;
  fields: GenerationFields;
  format: ReplyFormat;
}

function headOf(model: ServedModel, format: ReplyFormat, requestId: string) {
  return {
    id: `${format.idPrefix}-${requestId}`,
    object: format.object,
    created: Math.floor(Date.now() / 1000),
    model: model.name,
  };
}

/** Runs a request to its end, and gives the body of a reply that is not streamed. */
export async function wholeReply(
  model: ServedModel,
  { request, format }: Call,
  trace: RequestTrace,
  signal: AbortSignal,
) {
  const head = headOf(model, format, trace.id);
  const generation = await Generation.start(model, request, signal, trace);
  const { choices, usage } = await generation.collect();
  return { ...head, ...format.content(choices), usage: toUsage(usage) };
}

/** Runs a request, and answers with one JSON body or with server-sent events. */
export async function respond(model: ServedModel, call: Call, reply: FastifyReply, logger: Logger): Promise<void> {
  const { request, fields, format } = call;
  const signal = disconnectionOf(reply.raw);
  let generation: Generation;
  try {
    if (!fields.stream) {
      await reply.send(await wholeReply(model, call, reply.request.trace, signal));
      return;
    }
    generation = await Generation.start(model, request, signal, reply.request.trace);
  } catch (error) {
    if (!signal.aborted) throw error;
    reply.hijack();
    return;
  }

  const head = headOf(model, format, reply.request.id);
  const send = openEventStream(reply);
  const { include_usage: finalUsage, continuous_usage_stats: runningUsage } = fields.stream_options ?? {};
  const usageInChunk = (usage: Usage) => (runningUsage ? toUsage(usage) : null);
  const sendPiece = (piece: Choice) =>
    send({ ...head, ...format.content([piece]), usage: finalUsage ? usageInChunk(piece.usage) : undefined });
  try {
    const usage = await generation.stream((piece) => (format.chunksOf?.(piece) ?? [piece]).map(sendPiece).at(-1));
    if (finalUsage) send({ ...head, choices: [], usage: toUsage(usage) });
  } catch (error) {
    if (signal.aborted) return;
    send(describeError(error, logger, reply.request.id));
  }
  reply.raw.end("data: [DONE]\n\n");
}

function disconnectionOf(response: ServerResponse): AbortSignal {
  const controller = new AbortController();
  if (response.destroyed) controller.abort();
  response.once("close", () => {
    if (!response.writableEnded) controller.abort();
  });
  return controller.signal;
}

function openEventStream(reply: FastifyReply): (event: object) => Promise<void> | undefined {
  reply.hijack();
  reply.raw.writeHead(200, {
    "content-type": "text/event-stream; charset=utf-8",
    "cache-control": "no-cache",
    // Or nginx would hold tokens back.
    "x-accel-buffering": "no",
    "x-request-id": reply.request.id,
  });
  reply.raw.flushHeaders();
  const write = pacedWriter<string>(reply.raw);
  return (event) => write(`data: ${JSON.stringify(event)}\n\n`);
}

function toUsage({ promptTokens, completionTokens, cachedTokens, reasoningTokens, kv }: Usage) {
  return {
    prompt_tokens: promptTokens,
    completion_tokens: completionTokens,
    total_tokens: promptTokens + completionTokens,
    prompt_tokens_details: { cached_tokens: cachedTokens },
    completion_tokens_details: reasoningTokens === undefined ? undefined : { reasoning_tokens: reasoningTokens },
    kv: {
      dense_bytes: kv.denseBytes,
      held_bytes: kv.heldBytes,
      prefill_read_fraction: kv.prefillReadFraction,
      decode_read_fraction: kv.decodeReadFraction,
      skipped_value_fraction: kv.skippedValueFraction,
    },
  };
}
