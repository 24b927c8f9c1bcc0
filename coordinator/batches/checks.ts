import { checkCount, InvalidRequestError, quoted } from "../generation/errors.ts";
import { ENDPOINTS, type Endpoint } from "./batch.ts";
import { type IdPrefix, isId } from "./ids.ts";
import { batchLimits } from "./limits.ts";
import type { PageRequest } from "./listing.ts";

const UNIT_SECONDS: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400 };

export function checkEndpoint(endpoint: string): Endpoint {
  const known = ENDPOINTS.find((candidate) => candidate === endpoint);
  if (known) return known;
  throw new InvalidRequestError(`endpoint must be ${ENDPOINTS.join(" or ")}, not ${quoted(endpoint)}.`, "endpoint");
}

export function windowSeconds(window: string): number {
  const [, count, unit] = /^(\d{1,7})([smhd])$/.exec(window) ?? [];
  const seconds = Number(count) * UNIT_SECONDS[unit];
  if (seconds > 0 && seconds <= batchLimits.longestWindowSeconds) return seconds;
  const message = `completion_window must be a time from 1s to 7d, such as 30m or 24h, not ${quoted(window)}.`;
  throw new InvalidRequestError(message, "completion_window");
}

/** OpenAI's way to say how long a file is kept. */
export interface Expiry {
  anchor?: string;
  seconds?: number;
}

export function keepSeconds(
  { anchor = "created_at", seconds = batchLimits.keepSeconds }: Expiry,
  param: string,
): number {
  const { shortestKeepSeconds: least, keepSeconds: most } = batchLimits;
  if (anchor !== "created_at") throw new InvalidRequestError(`${param}.anchor must be "created_at".`, param);
  if (Number.isInteger(seconds) && seconds >= least && seconds <= most) return seconds;
  throw new InvalidRequestError(`${param}.seconds must be an integer from ${least} to ${most}.`, param);
}

export function checkMetadata(metadata: Record<string, string> = {}): void {
  const { metadataPairs, metadataKeyLength, metadataValueLength } = batchLimits;
  checkCount(Object.keys(metadata).length, metadataPairs, "metadata");
  for (const [key, value] of Object.entries(metadata)) {
    if ([...key.slice(0, 2 * metadataKeyLength + 1)].length > metadataKeyLength) {
      throw new InvalidRequestError(
        `The metadata key ${quoted(key)} is over ${metadataKeyLength} characters.`,
        "metadata",
      );
    }
    if ([...value.slice(0, 2 * metadataValueLength + 1)].length > metadataValueLength) {
      throw new InvalidRequestError(
        `The metadata under ${quoted(key)} is over ${metadataValueLength} characters.`,
        "metadata",
      );
    }
  }
}

export function checkPurpose(purpose: string | undefined): void {
  if (purpose !== "batch") throw new InvalidRequestError('purpose must be "batch".', "purpose");
}

/** Redis's JSON reader refuses half of a surrogate pair, which UTF-8 turns into a replacement character. */
export function checkFilename(filename: string): string {
  if (filename.length <= batchLimits.filenameLength) return Buffer.from(filename).toString();
  throw new InvalidRequestError(`The file's name is over ${batchLimits.filenameLength} characters.`, "file");
}

export interface ListRequest {
  after?: string;
  limit?: number;
  order?: string;
}

export function checkPage(request: ListRequest, prefix: IdPrefix, sizes: { usual: number; most: number }): PageRequest {
  const { after, limit = sizes.usual, order = "desc" } = request;
  if (after && !isId(prefix, after)) {
    throw new InvalidRequestError(`after must be an id from an earlier page, not ${quoted(after)}.`, "after");
  }
  if (!Number.isInteger(limit) || limit < 1 || limit > sizes.most) {
    throw new InvalidRequestError(`limit must be an integer from 1 to ${sizes.most}.`, "limit");
  }
  if (order !== "asc" && order !== "desc") throw new InvalidRequestError('order must be "asc" or "desc".', "order");
  return { after: after || undefined, limit, order };
}
