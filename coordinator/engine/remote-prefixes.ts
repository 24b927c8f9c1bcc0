import type { Redis } from "ioredis";
import type { Logger } from "pino";
import { connectToCache, firstAttempt } from "../../common/redis/connection.ts";
import { sharedKey } from "../../common/redis/page-keys.ts";

/** A request waits no longer to learn whether it has to be computed. */
const LONGEST_LOOKUP_MS = 1000;
/** After a lookup has failed, requests skip theirs for this long. */
const REST_MS = 2000;
const BLOCKS_PER_LOOKUP = 1024;

const FIRST_MISSING_SCRIPT = `for i, key in ipairs(KEYS) do if redis.call("EXISTS", key) == 0 then return i - 1 end end
return #KEYS`;

/** Finds how much of a prompt Redis has, by one page of each rank in each block. A rank finds any other that is missing. */
export class RemotePrefixes {
  private restUntil = 0;

  private constructor(
    private readonly redis: Redis,
    public keyPrefix: string,
    private readonly lists: readonly string[],
  ) {}

  static async open(url: string, timeoutMs: number, keyPrefix: string, lists: readonly string[], logger: Logger) {
    let wasUp = true;
    const patience = Math.min(timeoutMs, LONGEST_LOOKUP_MS);
    const redis = connectToCache(url, patience, ({ message }) => {
      if (wasUp)
        logger.warn(`the Redis of --kv-redis-url is out of reach, and is tried again until it answers: ${message}`);
      wasUp = false;
    });
    redis.on("ready", () => {
      if (!wasUp) logger.info("the Redis of --kv-redis-url answers");
      wasUp = true;
    });
    await firstAttempt(redis, patience);
    return new RemotePrefixes(redis, keyPrefix, lists);
  }

  /** How many of the blocks, from the first on, are there. Nothing, if Redis does not say. */
  async count(hashes: readonly string[]): Promise<number | undefined> {
    if (this.redis.status !== "ready" || performance.now() < this.restUntil) return undefined;
    try {
      for (let first = 0; first < hashes.length; first += BLOCKS_PER_LOOKUP) {
        const blocks = hashes.slice(first, first + BLOCKS_PER_LOOKUP);
        const keys = blocks.flatMap((hash) => this.lists.map((list) => sharedKey(this.keyPrefix, hash, list)));
        const present = Number(await this.redis.eval(FIRST_MISSING_SCRIPT, keys.length, keys));
        if (present < keys.length) return first + Math.floor(present / this.lists.length);
      }
      return hashes.length;
    } catch {
      this.restUntil = performance.now() + REST_MS;
      return undefined;
    }
  }

  close(): void {
    this.redis.disconnect();
  }
}
