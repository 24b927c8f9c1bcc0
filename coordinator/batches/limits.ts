import { limits } from "../generation/limits.ts";

const DAY = 24 * 60 * 60;

/** docs/batches.md lists these. */
export const batchLimits = {
  fileBytes: 200 * 1024 * 1024,
  filenameLength: 255,
  lines: 50_000,
  lineBytes: limits.requestBytes,
  customIdLength: 512,
  metadataPairs: 16,
  metadataKeyLength: 64,
  metadataValueLength: 512,
  openBatches: 1000,
  /** Failed lines that a batch's `errors` names. Its error file has them all. */
  listedErrors: 100,
  filesInPage: 10_000,
  batchesInPage: 100,
  longestWindowSeconds: 7 * DAY,
  shortestKeepSeconds: 60 * 60,
  /** The longest that a file is kept, and the default. Also how long a batch is kept after its end. */
  keepSeconds: 30 * DAY,
} as const;
