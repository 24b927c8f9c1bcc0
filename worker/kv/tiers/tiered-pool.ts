import type { Device, PagePool } from "../../../kernels/device.ts";
import type { TierCounts } from "../../../proto/generated/headshard/worker/v1/worker.ts";
import { DeviceFrames } from "./device-frames.ts";
import { Frames } from "./frames.ts";
import { HostPages } from "./host-pages.ts";
import type { PageMover } from "./page-mover.ts";
import type { RedisPages } from "./redis-pages.ts";
import { type Named, RedisTier } from "./redis-tier.ts";

export interface TierSizes {
  /** Page numbers, over all tiers. */
  pages: number;
  deviceFrames: number;
  hostFrames: number;
}

/** Copies that can run side by side: those out of the device, and then those into it. */
interface Round {
  toHost: number[];
  fromHost: number[];
  fromRedis: number[];
  placed: number[];
}

const newRound = (): Round => ({ toHost: [], fromHost: [], fromRedis: [], placed: [] });

/**
 * Where the pages of one width are. A page may be in several tiers, and leaves one only while another has it. Every
 * method is called while the device is idle.
 */
export class TieredPool {
  readonly onDevice: DeviceFrames;
  readonly onHost: Frames;
  readonly inRedis?: RedisTier;
  /** One more than the device's frames. Rows whose pages are lost use it, and so harm no others. */
  readonly scrapFrame: number;
  readonly pageBytes: number;
  /** The logit biases of merged entries, by page and by frame. */
  bias?: { byPage: PagePool; byFrame: PagePool };
  private readonly host: HostPages;
  private readonly arriving: HostPages;
  private readonly leaving: HostPages;
  /** Host pages that were seen on the device too, and in Redis too, oldest first. */
  private readonly alsoOnDevice = new Set<number>();
  private readonly alsoInRedis = new Set<number>();
  /** Redis may lose any page, so none is left to it alone while the other tiers have room for all. */
  private leansOnRedis = false;
  private readonly awaited = new Set<number>();

  constructor(
    device: Device,
    private readonly pool: PagePool,
    readonly sizes: TierSizes,
    private readonly pagesInUse: () => number,
    private readonly mover: PageMover,
    private readonly counts: TierCounts,
    redis?: RedisPages,
  ) {
    this.onDevice = new DeviceFrames(sizes.deviceFrames, sizes.pages);
    this.onHost = new Frames(sizes.hostFrames, sizes.pages);
    this.scrapFrame = sizes.deviceFrames;
    [this.host, this.arriving, this.leaving] = [sizes.hostFrames, 1, 1].map(
      (count) => new HostPages(device, pool, count),
    );
    this.pageBytes = this.host.pageBytes;
    this.inRedis = redis && new RedisTier(redis, this.pageBytes, counts, (page) => this.noteSpare(page));
  }

  isOnlyInRedis(page: number): boolean {
    return !this.onDevice.holds(page) && !this.onHost.holds(page) && this.inRedis?.holds(page) === true;
  }

  /** The page is about to change on the device. */
  dropCopies(page: number): void {
    this.onHost.remove(page);
    this.alsoOnDevice.delete(page);
    this.alsoInRedis.delete(page);
    this.inRedis?.forget(page);
  }

  drop(page: number): void {
    this.onDevice.remove(page);
    this.dropCopies(page);
  }

  /**
   * Records the copies that give frames to distinct pages that have none. One that no tier has is new. Returns those that
   * Redis did not give back; others are left out only if nothing could make room for them.
   */
  async bring(pages: readonly number[]): Promise<Set<number>> {
    const fetched = await this.fetch(pages.filter((page) => this.isOnlyInRedis(page)));
    const lost = new Set(pages.filter((page) => this.isOnlyInRedis(page) && !fetched.has(page)));
    // Pages from the host come first, since each leaves a frame there for a victim.
    const fromHost = pages.filter((page) => this.onHost.holds(page));
    const queue = [...fromHost, ...pages.filter((page) => !this.onHost.holds(page) && !lost.has(page))];
    for (const page of fromHost) this.awaited.add(page);
    this.leansOnRedis = this.pagesInUse() > this.onDevice.count + Math.max(0, this.onHost.count - 1);
    const unsaved = this.admit(queue, this.onDevice.victims(queue.length), fetched);
    if (unsaved.length > 0 && this.inRedis) {
      await this.spill(unsaved, this.inRedis);
      this.leansOnRedis = true;
      this.admit(
        queue.filter((page) => !this.onDevice.holds(page)),
        unsaved,
        fetched,
      );
    }
    this.awaited.clear();
    return lost;
  }

  /** Writes the pages of cached blocks under their shared keys, without waiting for Redis. */
  async publish(pages: readonly Named[]): Promise<void> {
    const { inRedis, onDevice, onHost } = this;
    for (const { page, again } of pages) if (again && !this.isOnlyInRedis(page)) inRedis?.doubt(page);
    const lacking = inRedis?.share(pages) ?? [];
    const staged = lacking.flatMap(({ page }) => (onDevice.holds(page) ? [page] : []));
    await this.stage(staged);
    const places = new Map(staged.map((page, place) => [page, place]));
    await inRedis?.publish(lacking, (page) =>
      places.has(page) ? this.leaving.bytesOf(places.get(page) as number) : this.host.bytesOf(onHost.frameOf(page)),
    );
  }

  /** Returns the place in `arriving` of each page that came. */
  private async fetch(pages: number[]): Promise<Map<number, number>> {
    const places = new Map<number, number>();
    if (!this.inRedis || pages.length === 0) return places;
    this.counts.prefetchedPages += this.inRedis.request(pages, this.onDevice.step);
    this.arriving.reserve(pages.length);
    for (const [place, bytes] of (await this.inRedis.receive(pages)).entries()) {
      if (!bytes) continue;
      this.arriving.bytesOf(place).set(bytes);
      places.set(pages[place], place);
    }
    return places;
  }

  /** Places as many pages as there are free frames and victims that can leave. Returns the victims that could not. */
  private admit(queue: readonly number[], victims: readonly number[], fetched: Map<number, number>): number[] {
    const { onDevice, onHost, counts } = this;
    const unsaved: number[] = [];
    let round = newRound();
    let nextVictim = 0;
    for (const page of queue) {
      while (onDevice.used === onDevice.count && nextVictim < victims.length) {
        const victim = victims[nextVictim];
        if (this.evict(victim, round)) {
          nextVictim++;
        } else if (round.fromHost.length > 0) {
          this.record(round);
          round = newRound();
        } else {
          unsaved.push(victims[nextVictim++]);
        }
      }
      if (onDevice.used === onDevice.count) break;
      const frame = onDevice.place(page);
      onDevice.pin(frame);
      round.placed.push(page);
      const place = fetched.get(page);
      if (onHost.holds(page)) round.fromHost.push(onHost.frameOf(page), frame);
      else if (place !== undefined) round.fromRedis.push(place, frame);
      counts.hostHits += Number(onHost.holds(page));
      counts.redisHits += Number(place !== undefined);
    }
    this.record(round);
    return unsaved;
  }

  /** The host takes it if it can, since that is nearer than Redis. */
  private evict(page: number, round: Round): boolean {
    const { onDevice, onHost } = this;
    if (!onHost.holds(page) && this.makeRoomOnHost()) {
      round.toHost.push(onDevice.frameOf(page), onHost.place(page));
      this.awaited.add(page);
    }
    if (!onHost.holds(page) && !this.isSafeInRedis(page)) return false;
    onDevice.remove(page);
    return true;
  }

  private isSafeInRedis(page: number): boolean {
    return this.leansOnRedis && this.inRedis?.holds(page) === true;
  }

  private makeRoomOnHost(): boolean {
    const { onDevice, onHost } = this;
    for (const spare of this.leansOnRedis ? [this.alsoOnDevice, this.alsoInRedis] : [this.alsoOnDevice]) {
      for (const page of spare) {
        if (onHost.used < onHost.count) return true;
        spare.delete(page);
        if (!this.awaited.has(page) && (onDevice.holds(page) || this.isSafeInRedis(page))) onHost.remove(page);
      }
    }
    return onHost.used < onHost.count;
  }

  private noteSpare(page: number): void {
    if (!this.onHost.holds(page)) return;
    if (this.onDevice.holds(page)) this.alsoOnDevice.add(page);
    if (this.inRedis?.holds(page)) this.alsoInRedis.add(page);
  }

  /** A host frame that a round reads or writes is free for another use only in the next. */
  private record({ toHost, fromHost, fromRedis, placed }: Round): void {
    const { mover, pool, counts, onDevice, onHost, bias } = this;
    mover.copy(pool, toHost, this.host.pool);
    mover.copy(this.host.pool, fromHost, pool);
    mover.copy(this.arriving.pool, fromRedis, pool);
    if (bias)
      mover.copy(
        bias.byPage,
        placed.flatMap((page) => [page, onDevice.frameOf(page)]),
        bias.byFrame,
      );
    counts.bytesToHost += (toHost.length / 2) * this.pageBytes;
    counts.bytesFromHost += (fromHost.length / 2) * this.pageBytes;
    const written = toHost.filter((_, place) => place % 2 === 1).map((frame) => onHost.pageIn(frame));
    for (const page of [...written, ...placed]) {
      this.awaited.delete(page);
      this.noteSpare(page);
    }
  }

  private async spill(pages: readonly number[], inRedis: RedisTier): Promise<void> {
    await inRedis.settle();
    const unsaved = pages.filter((page) => !inRedis.holds(page));
    await this.stage(unsaved);
    if (unsaved.length > 0) await inRedis.store(unsaved, (place) => this.leaving.bytesOf(place));
  }

  /** Copies pages from the device to `leaving`, in order. */
  private async stage(pages: readonly number[]): Promise<void> {
    if (pages.length === 0) return;
    this.leaving.reserve(pages.length);
    this.mover.copy(
      this.pool,
      pages.flatMap((page, place) => [this.onDevice.frameOf(page), place]),
      this.leaving.pool,
    );
    await this.mover.run();
  }
}
