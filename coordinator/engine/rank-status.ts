import { indicesOf, type Shard } from "../../common/model/shard-plan.ts";
import type { RankLink } from "../cluster/rank-link.ts";
import type { RankStatus } from "./engine.ts";

export function rankStatus(shard: Shard, device: string, { hello, loaded, ready, pool }: RankLink): RankStatus {
  return {
    rank: shard.rank,
    pid: hello.pid,
    host: hello.host,
    device,
    deviceName: loaded?.deviceName ?? "",
    queryHeads: indicesOf(shard.queryHeads),
    cacheHeads: indicesOf(shard.cacheHeads),
    kernelForm: loaded?.kernelForm ?? "",
    weightBytes: Number(loaded?.weightBytes ?? 0),
    poolBytes: Number(ready?.poolBytes ?? 0),
    kvBytes: {
      device: Number(pool?.usedBytes ?? 0),
      host: pool?.tiers?.hostBytes ?? 0,
      redis: pool?.tiers?.redisBytes ?? 0,
    },
    tierCounts: pool?.tiers?.counts ?? undefined,
    pages: { free: pool?.freePages ?? 0, held: pool?.heldPages ?? 0, cached: pool?.cachedPages ?? 0 },
  };
}
