import { isRecord } from "../../../common/checkpoint/settings.ts";
import type { CallFormat } from "../../text/reply-formats.ts";
import { JsonCursor, memberText, parseObject } from "./json-cursor.ts";
import { addCallPiece, type CallReader, newCallId, type ReplyParts } from "./reply-parts.ts";

const SPACE = /[ \t\r\n]/;
/** What JSON may hold outside its strings. */
const STRUCTURE = /[ \t\r\n{}[\]:,"\d+\-.Eaeflnrstu]/;

/** What may yet prove to be a call, as written. */
interface Candidate {
  opening: string;
  json: string;
  cursor: JsonCursor;
  /** What has followed the object, once that is closed. */
  tail?: string;
}

/** Finds the calls that a model writes by choice. Each is held until it is whole, since a malformed one stays text. */
export class WrittenCalls implements CallReader {
  private count = 0;
  private hasText = false;
  private afterCall = false;
  /** Held back: spaces, which are dropped beside a call, and then the start of an opening tag. */
  private gap = "";
  private tag = "";
  private candidate: Candidate | undefined;

  constructor(
    private readonly format: CallFormat,
    private readonly names: readonly string[],
    private readonly parallel: boolean,
  ) {}

  get called(): boolean {
    return this.count > 0;
  }

  push(text: string, parts: ReplyParts): void {
    for (const character of text) {
      if (!this.candidate) this.readText(character, parts);
      else if (this.candidate.tail === undefined) this.readObject(this.candidate, character, parts);
      else this.readClosing(this.candidate, character, parts);
    }
  }

  end(parts: ReplyParts): void {
    if (this.candidate) this.settle(this.candidate, parts);
    else if (this.tag) this.say(this.tag, parts);
    else if (!this.afterCall) parts.text += this.gap;
  }

  private readText(character: string, parts: ReplyParts): void {
    const { opening, bareSeparator } = this.format;
    const { tag } = this;
    this.tag = "";
    if (tag + character === opening) {
      this.candidate = { opening, json: "", cursor: new JsonCursor() };
    } else if (opening.startsWith(tag + character)) {
      this.tag = tag + character;
    } else if (tag) {
      this.say(tag, parts);
      this.push(character, parts);
    } else if (SPACE.test(character) || (this.afterCall && character === bareSeparator)) {
      this.gap += character;
    } else if (character === "{" && bareSeparator && (this.afterCall || !this.hasText)) {
      this.candidate = { opening: "", json: "", cursor: new JsonCursor() };
      this.push(character, parts);
    } else {
      this.say(character, parts);
    }
  }

  private readObject(candidate: Candidate, character: string, parts: ReplyParts): void {
    const { cursor } = candidate;
    if (!mayFollow(cursor, character)) {
      this.giveUp(candidate, character, parts);
      return;
    }
    const wasOpen = cursor.depth > 0;
    cursor.push(character);
    candidate.json += character;
    if (!wasOpen || cursor.depth > 0) return;
    if (this.format.closing) candidate.tail = "";
    else this.settle(candidate, parts);
  }

  private readClosing(candidate: Candidate, character: string, parts: ReplyParts): void {
    const tail = candidate.tail + character;
    candidate.tail = tail;
    if (tail.trimStart() === this.format.closing) this.settle(candidate, parts);
    else if (!this.format.closing.startsWith(tail.trimStart())) this.giveUp(candidate, tail, parts);
  }

  /** `rest` is read again, since the next call may begin in it. */
  private giveUp({ opening, json }: Candidate, rest: string, parts: ReplyParts): void {
    this.candidate = undefined;
    this.say(opening + json, parts);
    this.push(rest, parts);
  }

  private settle({ opening, json, tail = "" }: Candidate, parts: ReplyParts): void {
    this.candidate = undefined;
    const call = parseCall(json);
    // With no tag, only a tool's name tells a call from an answer in JSON.
    if (!call || (!opening && !this.names.includes(call.name))) {
      this.say(opening + json + tail, parts);
      return;
    }
    if (this.parallel || this.count === 0) addCallPiece(parts, { index: this.count++, id: newCallId(), ...call });
    this.gap = "";
    this.afterCall = true;
  }

  private say(text: string, parts: ReplyParts): void {
    parts.text += this.afterCall && !this.hasText ? text : this.gap + text;
    this.gap = "";
    this.hasText = true;
    this.afterCall = false;
  }
}

/** A loose test, so that a broken object does not swallow the rest of the reply. */
function mayFollow({ depth, inString }: JsonCursor, character: string): boolean {
  if (inString) return character >= " ";
  return depth === 0 ? character === "{" || SPACE.test(character) : STRUCTURE.test(character);
}

function parseCall(json: string): { name: string; arguments: string } | undefined {
  const call = parseObject(json);
  if (typeof call?.name !== "string" || !call.name) return undefined;
  const key = "arguments" in call ? "arguments" : "parameters";
  const given = call[key] ?? "{}";
  if (isRecord(given)) return { name: call.name, arguments: memberText(json, key) };
  // Models that have seen OpenAI's format sometimes quote the object.
  return typeof given === "string" && parseObject(given) ? { name: call.name, arguments: given } : undefined;
}
