import { isRecord } from "../../../common/checkpoint/settings.ts";
import { limits } from "../limits.ts";

/** Follows the strings and brackets of JSON that arrives a character at a time. It checks nothing. */
export class JsonCursor {
  /** Lists and objects that are open. */
  depth = 0;
  inString = false;
  private escaped = false;

  push(character: string): void {
    if (this.escaped) this.escaped = false;
    else if (character === '"') this.inString = !this.inString;
    else if (this.inString) this.escaped = character === "\\";
    else if (character === "{" || character === "[") this.depth++;
    else if (character === "}" || character === "]") this.depth--;
  }
}

export function parseObject(text: string): Record<string, unknown> | undefined {
  try {
    const value = JSON.parse(text);
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

/** For a client's text, which must not be so deep that walking it overflows the stack. */
export function parseShallowObject(text: string): Record<string, unknown> | undefined {
  const cursor = new JsonCursor();
  for (const character of text) {
    cursor.push(character);
    if (cursor.depth > limits.nesting) return undefined;
  }
  return parseObject(text);
}

/** A valid object's member that is itself an object or a list, as written: parsing it would round long integers. */
export function memberText(json: string, key: string): string {
  const cursor = new JsonCursor();
  let [keyStart, keyEnd, start] = [0, 0, 0];
  let found = "";
  for (let at = 0; at < json.length; at++) {
    const { depth, inString } = cursor;
    cursor.push(json[at]);
    if (depth === 1 && !inString && cursor.inString) keyStart = at;
    if (depth === 1 && inString && !cursor.inString) keyEnd = at + 1;
    if (depth === 1 && cursor.depth === 2) start = at;
    if (depth === 2 && cursor.depth === 1 && JSON.parse(json.slice(keyStart, keyEnd)) === key) {
      found = json.slice(start, at + 1);
    }
  }
  return found;
}
