import type { Device, PagePool } from "../../kernels/device.ts";
import type { LayerCache } from "./kv-cache.ts";
import type { SequenceCache } from "./sequence-cache.ts";
import { PageMover } from "./tiers/page-mover.ts";

/** Gives a sequence that has opened on its parent's full blocks a copy of the parent's last, unfilled one. */
export class ForkCopier {
  private readonly mover: PageMover;

  constructor(
    device: Device,
    private readonly streams: readonly LayerCache[],
  ) {
    this.mover = new PageMover(device);
  }

  /** Each child ends up at its parent's position. There are no tiers, so a page's number is its place on the device. */
  async copy(forks: readonly { parent: SequenceCache; child: SequenceCache }[]): Promise<void> {
    const pairs = new Map<PagePool, number[]>();
    for (const { parent, child } of forks) {
      const entries = child.groups[0].lengths[0];
      child.moveTo(parent.position);
      // When ranks split the tokens, this one may have none of that block yet.
      if (child.groups[0].lengths[0] === entries) continue;
      const listsSeen = child.groups.map(() => 0);
      for (const { group, planes } of this.streams) {
        const [from, to] = [parent.groups[group], child.groups[group]];
        for (const { pool, count } of planes) {
          const pages = pairs.get(pool) ?? [];
          pairs.set(pool, pages);
          for (let head = 0; head < count; head++) {
            const list = listsSeen[group]++;
            pages.push(from.pagesOf(list)[from.pageCount(list) - 1], to.pagesOf(list)[to.pageCount(list) - 1]);
          }
        }
      }
    }
    for (const [pool, pages] of pairs) this.mover.copy(pool, pages, pool);
    await this.mover.run();
  }
}
