import { formatBytes, formatTable } from "../../text-layout.ts";

/** Rates and shares are medians over the runs. */
export interface TierRow {
  setting: string;
  decode_tokens_per_second: number;
  /** Of the resident run just before. */
  share_of_resident: number;
  same_tokens: boolean;
  bytes_fetched_per_token: number;
  stall_seconds_per_token: number;
  /** Of all ranks, after the runs. Null where the system does not tell. */
  resident_bytes: number | null;
}

export interface Report {
  model: string;
  cpu?: string;
  prompt_tokens: number;
  kv_bytes: number;
  tiers: TierRow[];
  /** With the added delay: prefetching over fetching on demand. */
  prefetch_speedup?: number;
  prefix?: { tokens: number; cached_tokens: number; cold_seconds: number; warm_seconds: number; speedup: number };
}

export function formatReport({ model, cpu, prompt_tokens, kv_bytes, tiers, prefetch_speedup, prefix }: Report): string {
  const rows = tiers.map((row) => [
    row.setting,
    row.decode_tokens_per_second.toFixed(1),
    `${(100 * row.share_of_resident).toFixed(0)}%`,
    row.same_tokens ? "yes" : "no",
    formatBytes(row.bytes_fetched_per_token),
    `${(1000 * row.stall_seconds_per_token).toFixed(1)} ms`,
    row.resident_bytes === null ? "unknown" : formatBytes(row.resident_bytes),
  ]);
  const lines = [
    `${model} on ${cpu ?? "an unknown CPU"}, after ${prompt_tokens} tokens, with ${formatBytes(kv_bytes)} of KV`,
    formatTable(
      [
        "Setting",
        "Decode, tokens/s",
        "Of resident",
        "Same tokens",
        "Fetched per token",
        "Stall per token",
        "Ranks' memory",
      ],
      rows,
      1,
    ),
  ];
  if (prefetch_speedup)
    lines.push(`With the delay, prefetching is ${prefetch_speedup.toFixed(2)}x as fast as fetching on demand.`);
  if (prefix) {
    const seconds = `${prefix.cold_seconds.toFixed(2)} s cold and ${prefix.warm_seconds.toFixed(2)} s from Redis`;
    lines.push(
      `First token of ${prefix.tokens} on a fresh server: ${seconds} (${prefix.cached_tokens} cached), ${prefix.speedup.toFixed(1)}x.`,
    );
  }
  return lines.join("\n\n");
}
