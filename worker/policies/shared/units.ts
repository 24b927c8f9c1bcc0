import { globalLayers, unitCount, unitsOn } from "../../../common/model/cache-units.ts";
import { indicesOf } from "../../../common/model/shard-plan.ts";
import type { PagePool } from "../../../kernels/device.ts";
import type { LoadContext } from "../../models/context.ts";

/** This rank's part of the cache heads that keep the same tokens. */
export interface Unit {
  layer: number;
  /** Among all the layer's units. */
  index: number;
  /** Among the rank's units of all layers. */
  id: number;
  /** Its page lists in the first cache group. */
  lists: { list: number; pool: PagePool }[];
  /** On this rank. */
  queryHeads: number;
}

/** By layer, for the layers that policies act on. */
export function unitsByLayer({ config, shard, cache }: LoadContext): Map<number, Unit[]> {
  let nextId = 0;
  const unitsOf = (layer: number): Unit[] => {
    const own = unitsOn(config, layer, shard);
    const lists = cache.layers[layer].planes.flatMap(({ pool, first, count }) =>
      indicesOf({ start: first, count }).map((list) => ({ list, pool })),
    );
    return indicesOf(own).map((index, place) => ({
      layer,
      index,
      id: nextId++,
      lists: unitCount(config, layer) === 1 ? lists : [lists[place]],
      queryHeads: shard.queryHeads.count / own.count,
    }));
  };
  return new Map(globalLayers(config).map((layer) => [layer, unitsOf(layer)]));
}
