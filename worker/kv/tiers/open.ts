import type { Device } from "../../../kernels/device.ts";
import type { Offloading as Settings } from "../../../proto/generated/headshard/worker/v1/worker.ts";
import type { Offloading } from "../kv-cache.ts";
import { Pager } from "./pager.ts";

/** The Redis client is loaded only if it is needed. A Redis that is down does not stop the start. */
export async function openOffloading(device: Device, settings: Settings): Promise<Offloading> {
  const { prefetch, redisUrl, redisTimeoutMs, sharedKeyPrefix } = settings;
  if (!redisUrl) return { pager: new Pager(device, prefetch) };
  const { RedisPages } = await import("./redis-pages.ts");
  return { pager: new Pager(device, prefetch, await RedisPages.open(redisUrl, redisTimeoutMs)), sharedKeyPrefix };
}
