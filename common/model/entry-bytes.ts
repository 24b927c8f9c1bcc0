export type PoolType = "float32" | "bfloat16" | "int8";

const COLUMNS_PER_SCALE = 32;

/** What one KV entry of `width` values takes in a pool. In int8: an even count of bytes, then bfloat16 scales. */
export function entryBytes(type: PoolType, width: number): number {
  if (type === "int8") return width + (width % 2) + 2 * Math.ceil(width / COLUMNS_PER_SCALE);
  return width * (type === "float32" ? 4 : 2);
}
