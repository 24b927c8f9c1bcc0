import { type IncomingMessage, request as plainRequest } from "node:http";
import { request as secureRequest } from "node:https";
import { text } from "node:stream/consumers";
import { messageOf, UserError } from "../../common/errors.ts";
import type { TlsMaterial } from "../../common/tls-files.ts";
import type { Completion, Timing } from "./server.ts";

/** Posts a JSON body, or gets the URL if there is none. It has no deadline, since a long prompt can take an hour. */
export function send(
  url: string,
  body?: string,
  apiKey?: string,
  signal?: AbortSignal,
  tls?: TlsMaterial,
): Promise<IncomingMessage> {
  const headers = {
    ...(body && { "content-type": "application/json", "content-length": Buffer.byteLength(body) }),
    ...(apiKey && { authorization: `Bearer ${apiKey}` }),
  };
  const request = url.startsWith("https:") ? secureRequest : plainRequest;
  // A fresh connection each time, since a server may close an idle one just as it is reused.
  const options = { method: body ? "POST" : "GET", headers, agent: false, signal, ...tls };
  return new Promise((resolve, reject) => request(url, options, resolve).on("error", reject).end(body));
}

/** Only notes the time of each piece while the server works, since the two share the cores. */
function receive(response: IncomingMessage): Promise<{ at: number; bytes: Buffer }[]> {
  const pieces: { at: number; bytes: Buffer }[] = [];
  return new Promise((resolve, reject) => {
    response.on("data", (bytes) => pieces.push({ at: performance.now(), bytes }));
    response.on("end", () => resolve(pieces)).on("error", reject);
  });
}

function readEvents(pieces: { at: number; bytes: Buffer }[], sentAt: number): Timing {
  const timing: Timing = { sentAt, arrivals: [], tokens: 0, cachedTokens: 0 };
  let unfinished = "";
  for (const { at, bytes } of pieces) {
    // Only the events' structure matters, so a character cut in two does no harm.
    const lines = (unfinished + bytes.toString("latin1")).split("\n");
    unfinished = lines.pop() ?? "";
    for (const line of lines.filter((line) => line.startsWith("data: {"))) {
      const { choices, usage, error } = JSON.parse(line.slice("data: ".length));
      if (error) throw new Error(error.message);
      // llama.cpp ends with an event that holds no token.
      const onlyEnds = choices?.[0]?.finish_reason && !choices[0].text && timing.arrivals.length > 0;
      if (choices?.length > 0 && !onlyEnds) timing.arrivals.push(at);
      timing.tokens = usage?.completion_tokens ?? timing.tokens;
      timing.cachedTokens = usage?.prompt_tokens_details?.cached_tokens ?? timing.cachedTokens;
    }
  }
  return timing;
}

export async function timeStream(response: IncomingMessage, sentAt: number): Promise<Timing> {
  return readEvents(await receive(response), sentAt);
}

/** Times one streamed `/v1/completions` request. `extra` holds the fields that only this server needs. */
export async function timeCompletion(address: string, completion: Completion, extra: object): Promise<Timing> {
  const body = JSON.stringify({
    prompt: completion.prompt,
    max_tokens: completion.maxTokens,
    temperature: completion.seed === undefined ? 0 : 1,
    seed: completion.seed,
    ignore_eos: true,
    stream: true,
    stream_options: { include_usage: true },
    ...extra,
  });
  try {
    const sentAt = performance.now();
    const response = await send(`${address}/v1/completions`, body);
    if (response.statusCode !== 200) throw new Error(`status ${response.statusCode}: ${await text(response)}`);
    const timing = await timeStream(response, sentAt);
    if (timing.tokens !== completion.maxTokens) {
      throw new Error(`it returned ${timing.tokens} tokens of ${completion.maxTokens}`);
    }
    return timing;
  } catch (error) {
    throw new UserError(`a request to ${address} failed: ${messageOf(error)}`);
  }
}
