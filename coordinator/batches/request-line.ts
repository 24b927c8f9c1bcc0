import { messageOf } from "../../common/errors.ts";
import { quoted } from "../generation/errors.ts";
import { isJsonObject, parseJsonBody } from "../http/json-body.ts";
import { endOfString } from "../http/json-nesting.ts";
import type { Endpoint } from "./batch.ts";
import type { LineFault } from "./entries.ts";
import { batchLimits } from "./limits.ts";
import type { TextLine } from "./text-lines.ts";

export type RequestLine = { customId: string; body: string } | { customId: string | null; fault: LineFault };

/** `"body"`, with every letter escaped. */
const LONGEST_BODY_KEY = 26;

/** Reads the lines of one file, in order. A body stays text, for its route to read exactly as if it had been sent there. */
export class RequestLineReader {
  private readonly endpoint: Endpoint;
  private readonly firstLines = new Map<string, number>();

  constructor(endpoint: Endpoint) {
    this.endpoint = endpoint;
  }

  read(line: TextLine): RequestLine {
    let customId: string | null = null;
    const refuse = (code: string, message: string, param: string | null = null) => ({
      customId,
      fault: { code, message, param },
    });
    if ("fault" in line) {
      return line.fault === "too-long"
        ? refuse("line_too_long", `The line is over the limit of ${batchLimits.lineBytes} bytes.`)
        : refuse("invalid_encoding", "The line is not valid UTF-8 or UTF-16 text. Save the file as UTF-8.");
    }

    const { envelope, body } = takeBody(line.text);
    let fields: unknown;
    try {
      fields = parseJsonBody(Buffer.from(envelope));
    } catch (error) {
      return refuse("invalid_json_line", messageOf(error).replace("The request body", "The line"));
    }
    if (!isJsonObject(fields)) return refuse("invalid_json_line", "The line must be a JSON object.");

    const { custom_id: id, method, url } = fields;
    if (typeof id !== "string" || id.length === 0 || id.length > batchLimits.customIdLength) {
      const message = `custom_id must be a string of 1 to ${batchLimits.customIdLength} characters.`;
      return refuse("invalid_custom_id", message, "custom_id");
    }
    customId = id;
    const first = this.firstLines.get(id);
    if (first)
      return refuse("duplicate_custom_id", `custom_id ${quoted(id)} is already on line ${first}.`, "custom_id");
    this.firstLines.set(id, line.number);

    if (typeof method !== "string" || method.toUpperCase() !== "POST") {
      return refuse("invalid_method", 'method must be "POST".', "method");
    }
    if (url !== this.endpoint)
      return refuse("invalid_url", `url must be the batch's endpoint, "${this.endpoint}".`, "url");
    if (body === undefined || !isJsonObject(fields.body))
      return refuse("invalid_body", "body must be an object.", "body");
    return { customId, body };
  }
}

/** Takes out the text of the line's `body` object. If fields follow, spaces keep their positions true for messages. */
function takeBody(text: string): { envelope: string; body?: string } {
  let [depth, start, isBody] = [0, 0, false];
  let span: [number, number] | undefined;
  for (let at = 0; at < text.length; at++) {
    const character = text[at];
    if (character === '"') {
      const opening = at;
      at = endOfString(text, opening);
      // The last string before a value opens is its key.
      if (depth === 1) isBody = at - opening < LONGEST_BODY_KEY && isBodyKey(text.slice(opening, at + 1));
    } else if (character === "{" || character === "[") {
      if (depth++ === 1) start = at;
    } else if ((character === "}" || character === "]") && --depth === 1 && isBody && text[start] === "{") {
      span = [start, at + 1];
    }
  }
  if (!span) return { envelope: text };
  const body = text.slice(...span);
  const rest = text.slice(span[1]);
  return { envelope: text.slice(0, span[0]) + "{}".padEnd(rest === "}" ? 0 : body.length) + rest, body };
}

function isBodyKey(literal: string): boolean {
  return (
    literal.replace(/\\u(00[67][0-9a-fA-F])/g, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16))) === '"body"'
  );
}
