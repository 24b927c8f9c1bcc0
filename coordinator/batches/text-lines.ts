import { encodingOf } from "../../common/text-file.ts";

/** A line that is not blank, or why it cannot be read. Its number is the one that an editor shows. */
export type TextLine = { number: number; text: string } | { number: number; fault: "too-long" | "bad-encoding" };

const [LF, CR] = [0x0a, 0x0d];

/** The next CR or LF among units of `width` bytes, whose low byte is at `low`. Otherwise the end of the bytes. */
function findLineEnd(bytes: Buffer, from: number, width: number, low: number): number {
  for (let at = from + low; at < bytes.length; at += width) {
    const byte = bytes[at];
    if (byte <= CR && (byte === LF || byte === CR) && (width === 1 || bytes[at ^ 1] === 0)) return at - low;
  }
  return bytes.length;
}

/**
 * Cuts a UTF-8 or UTF-16 file into lines as its bytes arrive, with the line ends that `decodeText` knows. Each line is
 * decoded apart, so that damage to one spares the rest.
 */
export class LineSplitter {
  private readonly longestBytes: number;
  private encoding: string | undefined;
  private decoder = new TextDecoder();
  /** Too few to tell the encoding, or half of a UTF-16 unit. */
  private undecided: Buffer = Buffer.alloc(0);
  private pieces: Buffer[] = [];
  private length = 0;
  private number = 1;
  private isAfterCr = false;

  constructor(longestBytes: number) {
    this.longestBytes = longestBytes;
  }

  *push(chunk: Buffer): Generator<TextLine> {
    const bytes = this.undecided.length > 0 ? Buffer.concat([this.undecided, chunk]) : chunk;
    this.undecided = bytes;
    if (!this.encoding && bytes.length < 2) return;
    yield* this.split(bytes);
  }

  *end(): Generator<TextLine> {
    if (!this.encoding) yield* this.split(this.undecided);
    this.hold(this.undecided);
    const last = this.takeLine();
    if (last) yield last;
  }

  private *split(bytes: Buffer): Generator<TextLine> {
    if (!this.encoding) {
      this.encoding = encodingOf(bytes);
      this.decoder = new TextDecoder(this.encoding, { fatal: true });
    }
    const width = this.encoding === "UTF-8" ? 1 : 2;
    const end = bytes.length - (bytes.length % width);
    const low = this.encoding === "UTF-16BE" ? 1 : 0;
    let start = 0;
    for (let at = findLineEnd(bytes, 0, width, low); at < end; at = findLineEnd(bytes, start, width, low)) {
      const unit = bytes[at + low];
      const endsCrLf = unit === LF && this.isAfterCr && at === start;
      if (at > start) this.hold(bytes.subarray(start, at));
      start = at + width;
      this.isAfterCr = unit === CR;
      const line = endsCrLf ? undefined : this.takeLine();
      if (line) yield line;
    }
    if (end > start) this.isAfterCr = false;
    this.hold(bytes.subarray(start, end));
    this.undecided = bytes.subarray(end);
  }

  private hold(piece: Buffer): void {
    this.length += piece.length;
    if (piece.length > 0 && this.length <= this.longestBytes) this.pieces.push(piece);
  }

  private takeLine(): TextLine | undefined {
    const { pieces, length } = this;
    const number = this.number++;
    if (length === 0) return undefined;
    this.pieces = [];
    this.length = 0;
    if (length > this.longestBytes) return { number, fault: "too-long" };
    try {
      // The decoder drops a byte order mark from every line, as files that were joined need.
      const text = this.decoder.decode(Buffer.concat(pieces));
      return /\S/.test(text) ? { number, text } : undefined;
    } catch {
      return { number, fault: "bad-encoding" };
    }
  }
}

export async function* linesOf(chunks: AsyncIterable<Buffer>, longestBytes: number): AsyncGenerator<TextLine> {
  const splitter = new LineSplitter(longestBytes);
  for await (const chunk of chunks) yield* splitter.push(chunk);
  yield* splitter.end();
}
