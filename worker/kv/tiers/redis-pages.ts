import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Redis } from "ioredis";
import { connectToCache, firstAttempt } from "../../../common/redis/connection.ts";
import { PRIVATE_KEY_PREFIX } from "../../../common/redis/page-keys.ts";
import { decodePage, inBatches, isPrivateKey, KEYS_PER_COMMAND } from "./page-values.ts";

/** Only a rank that is killed leaves private keys to expire. */
const PRIVATE_LIFETIME_SECONDS = 24 * 60 * 60;
const REMOVAL_RETRY_MS = 500;
const READY_POLL_MS = 20;

const SHARE_SCRIPT = `for i = 1, #KEYS, 2 do
  if redis.call("EXISTS", KEYS[i]) == 1 then redis.call("RENAME", KEYS[i], KEYS[i + 1]); redis.call("PERSIST", KEYS[i + 1]) end
end`;

/** A rank's pages in Redis. Nothing here throws: a read that fails is a miss, and a write that fails says so. */
export class RedisPages {
  faults = 0;
  /** Set by a command that failed. Until it is cleared, others fail at once rather than each wait for its timeout. */
  givenUp = false;
  private readonly privatePrefix = `${PRIVATE_KEY_PREFIX}${randomUUID()}:`;
  private serial = 0;
  private unwanted: string[] = [];
  private removal?: NodeJS.Timeout;

  private constructor(
    private readonly redis: Redis,
    private readonly timeoutMs: number,
  ) {}

  static async open(url: string, timeoutMs: number): Promise<RedisPages> {
    const redis = connectToCache(url, timeoutMs);
    await firstAttempt(redis, timeoutMs);
    return new RedisPages(redis, timeoutMs);
  }

  get isUp(): boolean {
    return this.redis.status === "ready" && !this.givenUp;
  }

  /** For a write that cannot be done without: a Redis that is restarting gets one timeout to come back. */
  async awaitReturn(): Promise<void> {
    for (let waited = 0; !this.isUp && !this.givenUp; waited += READY_POLL_MS) {
      this.givenUp = waited >= this.timeoutMs;
      await sleep(READY_POLL_MS);
    }
  }

  newPrivateKey(): string {
    return this.privatePrefix + this.serial++;
  }

  /** A damaged value is removed, so that the next server to compute the page does not find it there. */
  async read(keys: string[], pageBytes: number): Promise<(Buffer | undefined)[]> {
    const values = (await this.attempt(() => this.redis.mgetBuffer(keys))) ?? [];
    return keys.map((key, place) => {
      const value = values[place];
      const page = value ? decodePage(value, pageBytes) : undefined;
      if (values.length > 0 && !page) this.faults++;
      if (value && !page) this.remove(key);
      return page;
    });
  }

  async writeShared(entries: [key: string, value: Buffer][]): Promise<boolean> {
    return (await this.attempt(() => this.redis.mset(entries.flat()))) !== undefined;
  }

  /** A write that timed out may still land, so after a failure its private keys are removed. */
  async write(entries: [key: string, value: Buffer][]): Promise<boolean> {
    const commands = entries.map(([key, value]) => [
      "set",
      key,
      value,
      ...(isPrivateKey(key) ? ["EX", PRIVATE_LIFETIME_SECONDS] : []),
    ]);
    const written = await this.attempt(async () => {
      for (const [error] of (await this.redis.pipeline(commands).exec()) ?? []) if (error) throw error;
      return true;
    });
    if (!written) for (const [key] of entries) if (isPrivateKey(key)) this.remove(key);
    return written ?? false;
  }

  /** Gives private pages their shared names. Later commands on this connection come after it. */
  share(renamings: [from: string, to: string][]): void {
    for (const batch of inBatches(renamings)) {
      void this.attempt(() => this.redis.eval(SHARE_SCRIPT, 2 * batch.length, ...batch.flat())).then((done) => {
        if (done === undefined) for (const [from] of batch) this.remove(from);
      });
    }
  }

  /** Tried until it succeeds. */
  remove(key: string): void {
    this.unwanted.push(key);
    this.removal ??= setTimeout(() => this.removeUnwanted(), 0);
  }

  /** Writes under way are finished first, since the commands of one connection run in order. */
  async close(): Promise<void> {
    await this.removeUnwanted();
    await this.attempt(() => this.redis.ping());
    clearTimeout(this.removal);
    this.redis.disconnect();
  }

  private async removeUnwanted(): Promise<void> {
    const batches = inBatches(this.unwanted.splice(0), 8 * KEYS_PER_COMMAND);
    const failed = await Promise.all(
      batches.map((keys) =>
        this.redis.unlink(keys).then(
          () => [],
          () => keys,
        ),
      ),
    );
    this.unwanted = this.unwanted.concat(...failed);
    const delay = failed.some((keys) => keys.length > 0) ? REMOVAL_RETRY_MS : 0;
    this.removal = this.unwanted.length > 0 ? setTimeout(() => this.removeUnwanted(), delay) : undefined;
  }

  private async attempt<Result>(command: () => Promise<Result>): Promise<Result | undefined> {
    if (!this.isUp) return undefined;
    try {
      return await command();
    } catch (error) {
      this.faults++;
      // A refusal, as from a Redis that is full, comes at once and leaves reads working.
      if ((error as Error).name !== "ReplyError") this.givenUp = true;
      return undefined;
    }
  }
}
