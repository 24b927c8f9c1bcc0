import type { QueueConnection } from "./connection.ts";

export interface PageRequest {
  after?: string;
  limit: number;
  order: "asc" | "desc";
}

export interface Page<Item> {
  data: Item[];
  hasMore: boolean;
}

const IDS_AT_ONCE = 128;

/** Lua. Records expire and their ids stay behind, so whoever adds an id also drops a few of the oldest such. */
export const ADD_TO_INDEX = `
local function addToIndex(index, recordPrefix, id)
  for _, old in ipairs(redis.call("ZRANGE", index, 0, 7)) do
    if redis.call("EXISTS", recordPrefix .. old) == 0 then redis.call("ZREM", index, old) end
  end
  redis.call("ZADD", index, 0, id)
end`;

/** A page of an index of ids. `read` gives nothing for an id that is to be left out. */
export async function listPage<Item>(
  connection: QueueConnection,
  index: string,
  { after, limit, order }: PageRequest,
  read: (id: string) => Promise<Item | undefined>,
): Promise<Page<Item>> {
  const found: Item[] = [];
  for (let last = after; found.length <= limit; ) {
    // A second round means that ids are being left out, and many more may be.
    const count = last === after ? Math.min(limit + 1, IDS_AT_ONCE) : IDS_AT_ONCE;
    const from = last && `(${last}`;
    const ids = await connection.run((redis) =>
      order === "asc"
        ? redis.zrangebylex(index, from ?? "-", "+", "LIMIT", 0, count)
        : redis.zrevrangebylex(index, from ?? "+", "-", "LIMIT", 0, count),
    );
    for (const item of await Promise.all(ids.map(read))) if (item) found.push(item);
    if (ids.length < count) break;
    last = ids.at(-1);
  }
  return { data: found.slice(0, limit), hasMore: found.length > limit };
}
