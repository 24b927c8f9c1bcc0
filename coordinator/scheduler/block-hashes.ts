import { createHash } from "node:crypto";

const digestOf = (text: string) => createHash("sha256").update(text).digest("base64");

/** Names each full block of a growing token list by a salt, its tokens and all those before. Each is hashed once. */
export class BlockHashes {
  private hashes: string[] = [];

  constructor(
    private readonly tokens: readonly number[],
    private readonly blockSize: number,
    private readonly salt = "",
  ) {}

  /** Saves hashing again the blocks of a list that starts alike, as far as that has been hashed. */
  inherit(other: BlockHashes): void {
    this.hashes = [...other.hashes];
  }

  at(index: number): string {
    while (this.hashes.length <= index) {
      const start = this.hashes.length * this.blockSize;
      const hash = createHash("sha256")
        .update(this.hashes.at(-1) ?? digestOf(JSON.stringify([this.blockSize, this.salt])))
        .update(new Uint32Array(this.tokens.slice(start, start + this.blockSize)));
      this.hashes.push(hash.digest("base64"));
    }
    return this.hashes[index];
  }
}
