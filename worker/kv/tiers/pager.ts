// With tiers, a page number no longer says where the page is. The program pauses before the operations that need some
// pages, until they are on the device and their numbers have been replaced by their frames'.
import type { Device, PagePool } from "../../../kernels/device.ts";
import type { IntBuffer } from "../../../kernels/int-buffer.ts";
import type { TierCounts } from "../../../proto/generated/headshard/worker/v1/worker.ts";
import type { SequenceCache } from "../sequence-cache.ts";
import { NOWHERE } from "./frames.ts";
import { PageMover } from "./page-mover.ts";
import type { RedisPages } from "./redis-pages.ts";
import { TieredPool, type TierSizes } from "./tiered-pool.ts";

/** Words that operations will read as pages of `pool`, or as slots in it. */
export interface Want {
  sequence: SequenceCache;
  pool: PagePool;
  words: IntBuffer;
  offset: number;
  count: number;
  bySlot?: boolean;
  written?: boolean;
}

export type Fault = "lost" | "no room";

/** A want, with its words as they were before any was replaced, and the pages that they name. */
interface Need {
  want: Want;
  numbers: number[];
  pages: number[];
  tiers: TieredPool;
}

/** The needs that are met in one pause. */
interface Slice {
  needs: Need[];
  /** For needs that the operations before the pause decide. */
  decided?: () => Want[];
  pages: Map<TieredPool, number>;
  bytesFromRedis: number;
  hints: number;
  next?: Slice;
}

/** A slice's pages take at most this share of the device, which leaves the rest to those that stay. */
const DEVICE_SHARE = 0.5;
/** Small enough that the next slice arrives while this one computes. */
const MOST_BYTES_FROM_REDIS = 4 * 2 ** 20;
/** Each pause costs a trip to the event loop, so guesses leave for Redis this many layers at a time. */
const LAYERS_PER_HINT = 6;

export class Pager {
  /** The sequences whose results in this step are void. */
  readonly faults = new Map<SequenceCache, Fault>();
  readonly counts: TierCounts = {
    deviceHits: 0,
    hostHits: 0,
    redisHits: 0,
    prefetchedPages: 0,
    bytesToHost: 0,
    bytesFromHost: 0,
    bytesToRedis: 0,
    bytesFromRedis: 0,
    stallSeconds: 0,
    redisFaults: 0,
  };
  private readonly pools = new Map<number, TieredPool>();
  private readonly mover: PageMover;
  private open?: Slice;
  private step = 1;

  constructor(
    private readonly device: Device,
    private readonly prefetches: boolean,
    private readonly redis?: RedisPages,
  ) {
    this.mover = new PageMover(device);
  }

  addPool(pool: PagePool, sizes: TierSizes, pagesInUse: () => number): TieredPool {
    const tiers = new TieredPool(this.device, pool, sizes, pagesInUse, this.mover, this.counts, this.redis);
    this.pools.set(pool.buffer, tiers);
    return tiers;
  }

  beginStep(): void {
    this.step++;
    this.faults.clear();
    if (this.redis) this.redis.givenUp = false;
    for (const { onDevice, inRedis } of this.pools.values()) {
      onDevice.step = this.step;
      inRedis?.forgetOldGuesses(this.step);
    }
  }

  favour(pool: PagePool, page: number): void {
    this.tiersOf(pool).onDevice.favour(page);
  }

  /** The operations recorded next use all of these at once. */
  need(wants: readonly Want[]): void {
    const needs = wants.map((want) => this.toNeed(want));
    const pages = new Map<TieredPool, number>();
    let bytesFromRedis = 0;
    for (const { tiers, pages: own } of needs) {
      pages.set(tiers, (pages.get(tiers) ?? 0) + own.length);
      bytesFromRedis += tiers.pageBytes * this.expect(tiers, own).length;
    }
    const slice = this.hasRoom(pages, bytesFromRedis) ?? this.pause();
    for (const need of needs) slice.needs.push(need);
    for (const [tiers, count] of pages) slice.pages.set(tiers, (slice.pages.get(tiers) ?? 0) + count);
    slice.bytesFromRedis += bytesFromRedis;
  }

  /** The same, once the operations so far have run and `decided` can tell which. */
  needOnceDecided(decided: () => Want[], mostPages: ReadonlyMap<PagePool, number>): void {
    const slice = this.pause();
    slice.decided = decided;
    for (const [pool, count] of mostPages) slice.pages.set(this.tiersOf(pool), count);
  }

  /** Starts to fetch pages that will probably be needed, in this step or the next. */
  hint(pool: PagePool, pages: ArrayLike<number>): void {
    if (!this.prefetches) return;
    const tiers = this.tiersOf(pool);
    this.prefetch(tiers, this.expect(tiers, pages));
  }

  /** A layer has just recorded its guess for the next token. It is read at the next pause, so one must come soon. */
  awaitHint(): void {
    if (this.open && this.redis) this.open.hints++;
  }

  usage(): { hostBytes: number; redisBytes: number; deviceBytes: number; counts: TierCounts } {
    const bytes = (pagesIn: (tiers: TieredPool) => number) =>
      [...this.pools.values()].reduce((sum, tiers) => sum + pagesIn(tiers) * tiers.pageBytes, 0);
    return {
      deviceBytes: bytes(({ onDevice }) => onDevice.used),
      hostBytes: bytes(({ onHost }) => onHost.used),
      redisBytes: bytes(({ inRedis }) => inRedis?.size ?? 0),
      counts: { ...this.counts, redisFaults: this.redis?.faults ?? 0 },
    };
  }

  /** Leaves no private key behind. */
  async close(): Promise<void> {
    for (const { inRedis } of this.pools.values()) inRedis?.forgetAll();
    await this.redis?.close();
  }

  private tiersOf(pool: PagePool): TieredPool {
    return this.pools.get(pool.buffer) as TieredPool;
  }

  /** A step makes hundreds of small ones, for which typed arrays and spread objects cost several times as much. */
  private toNeed(want: Want): Need {
    const { words, offset, count, pool } = want;
    const numbers: number[] = [];
    for (let place = offset; place < offset + count; place++) numbers.push(words.ints[place]);
    return { want, numbers, pages: want.bySlot ? pagesOfSlots(numbers, pool) : numbers, tiers: this.tiersOf(pool) };
  }

  /** Keeps those on the device from being evicted early, and returns those that only Redis has. */
  private expect(tiers: TieredPool, pages: ArrayLike<number>): number[] {
    const remote: number[] = [];
    for (let place = 0; place < pages.length; place++) {
      const frame = tiers.onDevice.frameOf(pages[place]);
      if (frame !== NOWHERE) tiers.onDevice.expect(frame);
      else if (tiers.isOnlyInRedis(pages[place])) remote.push(pages[place]);
    }
    return remote;
  }

  /** Only once the device has its next operations, so that it never waits for this. */
  private prefetch(tiers: TieredPool, pages: number[]): void {
    if (pages.length > 0)
      setImmediate(() =>
        tiers.inRedis?.request(
          pages.filter((page) => tiers.isOnlyInRedis(page)),
          this.step,
        ),
      );
  }

  private hasRoom(pages: Map<TieredPool, number>, bytesFromRedis: number): Slice | undefined {
    const { open } = this;
    if (!open || open.hints >= LAYERS_PER_HINT) return undefined;
    if (bytesFromRedis > 0 && (!this.prefetches || open.bytesFromRedis + bytesFromRedis > MOST_BYTES_FROM_REDIS))
      return undefined;
    const fits = [...pages].every(
      ([tiers, count]) => (open.pages.get(tiers) ?? 0) + count <= DEVICE_SHARE * tiers.onDevice.count,
    );
    return fits ? open : undefined;
  }

  private pause(): Slice {
    const slice: Slice = { needs: [], pages: new Map(), bytesFromRedis: 0, hints: 0 };
    if (this.open) this.open.next = slice;
    this.open = slice;
    this.device.program.pause(() => this.meet(slice));
    return slice;
  }

  private async meet(slice: Slice): Promise<void> {
    const started = performance.now();
    // The program is running, so the next need belongs to another.
    this.open = undefined;
    const needs = [...(slice.decided?.() ?? []).map((want) => this.toNeed(want)), ...slice.needs];
    for (const tiers of this.pools.values()) {
      const own = needs.filter((need) => need.tiers === tiers);
      const missing = this.pin(tiers, own);
      const lost = missing.length > 0 ? await tiers.bring(missing) : undefined;
      for (const need of own) this.replaceNumbers(need, lost);
    }
    const wants = needs.map(({ want }) => want);
    for (const words of new Set(wants.map((want) => want.words))) {
      const own = wants.filter((want) => want.words === words);
      const start = own.reduce((first, { offset }) => Math.min(first, offset), words.ints.length);
      words.upload(own.reduce((end, { offset, count }) => Math.max(end, offset + count), start) - start, start);
    }
    this.mover.seal();
    const { next } = slice;
    if (next && this.redis && this.prefetches) {
      setImmediate(() => {
        for (const tiers of this.pools.values()) {
          const remote = next.needs.flatMap((need) => (need.tiers === tiers ? this.expect(tiers, need.pages) : []));
          tiers.inRedis?.request(remote, this.step);
        }
      });
    }
    this.counts.stallSeconds += (performance.now() - started) / 1000;
  }

  /** Returns the pages that are not on the device, each once. */
  private pin({ onDevice }: TieredPool, needs: readonly Need[]): number[] {
    onDevice.slice++;
    const missing = new Set<number>();
    for (const { want, pages } of needs) {
      for (let place = 0; place < pages.length; place++) {
        const frame = onDevice.frameOf(pages[place]);
        if (frame === NOWHERE) missing.add(pages[place]);
        else onDevice.pin(frame);
        if (frame !== NOWHERE && !want.written) this.counts.deviceHits++;
      }
    }
    return [...missing];
  }

  private replaceNumbers({ want, numbers, pages, tiers }: Need, lost?: Set<number>): void {
    const { offset, sequence } = want;
    const { ints } = want.words;
    const unit = want.bySlot ? want.pool.pageEntries : 1;
    for (let place = 0; place < numbers.length; place++) {
      const page = Math.floor(numbers[place] / unit);
      const frame = tiers.onDevice.frameOf(page);
      ints[offset + place] = numbers[place] + ((frame === NOWHERE ? tiers.scrapFrame : frame) - page) * unit;
      if (frame === NOWHERE && !this.faults.has(sequence))
        this.faults.set(sequence, lost?.has(page) ? "lost" : "no room");
    }
    if (!want.written) return;
    for (const page of pages) if (tiers.onDevice.holds(page)) tiers.dropCopies(page);
  }
}

function pagesOfSlots(slots: readonly number[], { pageEntries }: PagePool): number[] {
  return slots.map((slot) => Math.floor(slot / pageEntries)).filter((page, place, all) => page !== all[place - 1]);
}
