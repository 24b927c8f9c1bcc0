import type { TierCounts } from "../../../proto/generated/headshard/worker/v1/worker.ts";
import { encodePage, inBatches, isPrivateKey } from "./page-values.ts";
import type { RedisPages } from "./redis-pages.ts";

/** A page that was fetched on a guess is dropped after this many steps. */
const GUESS_STEPS = 2;
const MOST_BYTES_IN_FLIGHT = 64 * 2 ** 20;

/** A page of a cached block, and its shared key. */
export interface Named {
  page: number;
  key: string;
  /** Redis has been found to lack it. */
  again?: boolean;
}

interface Fetch {
  step: number;
  /** Resolves when `bytes` is set, or known to be missing. */
  done: Promise<void>;
  bytes?: Buffer;
}

/** Which pages of one pool Redis has, and those on their way there or back. */
export class RedisTier {
  private readonly keys = new Map<number, string>();
  private readonly fetches = new Map<number, Fetch>();
  /** The keys that pages will have once their writes are acknowledged. */
  private readonly publishing = new Map<number, string>();
  /** The shared keys of pages that Redis lacks, so that a later spill uses them. */
  private readonly names = new Map<number, string>();
  private readonly writes = new Set<Promise<unknown>>();

  constructor(
    private readonly redis: RedisPages,
    private readonly pageBytes: number,
    private readonly counts: TierCounts,
    private readonly onStored: (page: number) => void,
  ) {}

  get size(): number {
    return this.keys.size;
  }

  holds(page: number): boolean {
    return this.keys.has(page);
  }

  /** Another server, or an earlier one, has stored it. */
  adopt(page: number, key: string): void {
    this.keys.set(page, key);
  }

  forget(page: number): void {
    const key = this.keys.get(page);
    if (key && isPrivateKey(key)) this.redis.remove(key);
    this.keys.delete(page);
    this.fetches.delete(page);
    this.publishing.delete(page);
    this.names.delete(page);
  }

  /** Stops counting on the shared copy of a page that another tier has, if it can be written again. */
  doubt(page: number): void {
    if (this.redis.isUp) this.keys.delete(page);
  }

  forgetAll(): void {
    for (const page of this.keys.keys()) this.forget(page);
  }

  forgetOldGuesses(step: number): void {
    for (const [page, fetch] of this.fetches) if (fetch.step < step - GUESS_STEPS) this.fetches.delete(page);
  }

  /** Starts to fetch those that are not on their way already, and returns how many were. */
  request(pages: readonly number[], step: number): number {
    const fresh = [...new Set(pages)].filter((page) => this.keys.has(page) && !this.fetches.has(page));
    for (const batch of inBatches(fresh)) {
      const reading = this.redis.read(
        batch.map((page) => this.keys.get(page) as string),
        this.pageBytes,
      );
      const done = reading.then((values) => {
        for (const [place, bytes] of values.entries()) {
          fetches[place].bytes = bytes;
          if (bytes) this.counts.bytesFromRedis += bytes.length;
        }
      });
      const fetches = batch.map((): Fetch => ({ step, done }));
      for (const [place, page] of batch.entries()) this.fetches.set(page, fetches[place]);
    }
    return pages.length - fresh.length;
  }

  /** They must have been requested. */
  async receive(pages: readonly number[]): Promise<(Buffer | undefined)[]> {
    const fetches = pages.map((page) => this.fetches.get(page));
    await Promise.all(new Set(fetches.map((fetch) => fetch?.done)));
    for (const page of pages) this.fetches.delete(page);
    return fetches.map((fetch) => fetch?.bytes);
  }

  /** Waits for the writes under way, after which more pages may be safe to drop. */
  async settle(): Promise<void> {
    await Promise.all(this.writes);
  }

  /** Resolves when each page is there, or has failed. */
  async store(pages: readonly number[], bytesOf: (place: number) => Uint8Array): Promise<void> {
    await this.redis.awaitReturn();
    const all = pages.map((page, place) => ({ page, place, key: this.names.get(page) ?? this.redis.newPrivateKey() }));
    await Promise.all(
      inBatches(all).map(async (batch) => {
        if (!(await this.redis.write(batch.map(({ key, place }) => [key, encodePage(bytesOf(place))])))) return;
        for (const { page, key } of batch) this.stored(page, key);
      }),
    );
  }

  /** Gives shared keys to the pages that Redis has, and returns those that it lacks and can be given. */
  share(pages: readonly Named[]): Named[] {
    const renamings: [string, string][] = [];
    for (const { page, key } of pages) {
      const known = this.keys.get(page);
      if (!known) this.names.set(page, key);
      if (!known || !isPrivateKey(known)) continue;
      renamings.push([known, key]);
      this.keys.set(page, key);
    }
    this.redis.share(renamings);
    return this.redis.isUp ? pages.filter(({ page }) => !this.keys.has(page) && !this.publishing.has(page)) : [];
  }

  /** Takes the bytes at once, and waits only if too many are still in flight. */
  async publish(pages: readonly Named[], bytesOf: (page: number) => Uint8Array): Promise<void> {
    for (const batch of inBatches(pages)) {
      if (this.publishing.size * this.pageBytes > MOST_BYTES_IN_FLIGHT) await this.settle();
      for (const { page, key } of batch) this.publishing.set(page, key);
      const write = this.redis
        .writeShared(batch.map(({ page, key }) => [key, encodePage(bytesOf(page))]))
        .then((written) => {
          this.writes.delete(write);
          for (const { page, key } of batch) {
            if (this.publishing.get(page) !== key) continue;
            this.publishing.delete(page);
            if (written) this.stored(page, key);
          }
        });
      this.writes.add(write);
    }
  }

  private stored(page: number, key: string): void {
    this.keys.set(page, key);
    this.names.delete(page);
    this.counts.bytesToRedis += this.pageBytes;
    this.onStored(page);
  }
}
