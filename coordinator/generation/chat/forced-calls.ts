import { isRecord } from "../../../common/checkpoint/settings.ts";
import type { Tool } from "../../text/text-model.ts";
import { JsonCursor, parseObject } from "./json-cursor.ts";
import { addCallPiece, type CallReader, newCallId, type ReplyParts } from "./reply-parts.ts";

/** The reply under a named `tool_choice`. */
export function argumentsSchema({ function: { parameters } }: Tool): object {
  if (!parameters) return { type: "object", properties: {}, additionalProperties: false };
  return { type: "object", ...parameters };
}

/** The reply under `tool_choice: "required"`: a list of `{"name", "parameters"}`, as in vLLM. */
export function callListSchema(tools: readonly Tool[], parallel: boolean): object {
  const calls = tools.map((tool, place) => ({
    type: "object",
    properties: { name: { const: tool.function.name }, parameters: { $ref: `#/$defs/tool${place}` } },
    required: ["name", "parameters"],
    additionalProperties: false,
  }));
  const definitions = tools.map((tool, place) => [
    `tool${place}`,
    moved(argumentsSchema(tool), `#/$defs/tool${place}`),
  ]);
  return {
    type: "array",
    items: { anyOf: calls },
    minItems: 1,
    ...(!parallel && { maxItems: 1 }),
    $defs: Object.fromEntries(definitions),
  };
}

/** A schema whose references to itself still hold once it lies at `root`. */
function moved(schema: unknown, root: string): unknown {
  if (Array.isArray(schema)) return schema.map((item) => moved(item, root));
  if (!isRecord(schema)) return schema;
  const entries = Object.entries(schema).map(([key, value]) => [
    key,
    key === "$ref" && typeof value === "string" ? value.replace(/^#(?=\/|$)/, () => root) : moved(value, root),
  ]);
  return Object.fromEntries(entries);
}

/** Reads a reply that one of those schemas constrains. It cannot be malformed, so arguments go out as they come. */
export class ForcedCalls implements CallReader {
  private readonly cursor = new JsonCursor();
  private readonly argumentsDepth: number;
  private count = 0;
  /** The text of a listed call before its arguments. */
  private head = "";

  /** With a name, the reply is that function's arguments. */
  constructor(private readonly name?: string) {
    this.argumentsDepth = name === undefined ? 3 : 1;
  }

  get called(): boolean {
    return this.count > 0 && this.cursor.depth === 0;
  }

  push(text: string, parts: ReplyParts): void {
    for (const character of text) {
      const before = this.cursor.depth;
      this.cursor.push(character);
      if (before >= this.argumentsDepth) {
        addCallPiece(parts, { index: this.count - 1, arguments: character });
      } else if (this.cursor.depth === this.argumentsDepth) {
        const name = this.name ?? String(parseObject(`${this.head}null}`)?.name);
        addCallPiece(parts, { index: this.count++, id: newCallId(), name, arguments: character });
      } else {
        this.head = this.cursor.depth === 2 ? this.head + character : "";
      }
    }
  }

  /** Nothing is held back. */
  end(): void {}
}
