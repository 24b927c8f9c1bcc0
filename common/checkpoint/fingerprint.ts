import { createHash } from "node:crypto";
import { closeSync, openSync, readSync } from "node:fs";
import type { Checkpoint } from "./checkpoint.ts";
import { storedBytes } from "./tensor.ts";

const SAMPLE_BYTES = 256;
/** Where in each tensor the samples lie. */
const SAMPLE_PLACES = [0, 0.5, 1];

/** Tells models apart by their config and their weights. Only one release's fingerprints can be compared. */
export function fingerprintOf(checkpoint: Checkpoint): string {
  // Processors may disagree in the last bits of a derived number.
  const rounded = (_key: string, value: unknown) =>
    typeof value === "number" && value % 1 ? Math.fround(value) : value;
  const hash = createHash("sha256").update(JSON.stringify(checkpoint.config, rounded));
  return hash.update(weightsFingerprintOf(checkpoint)).digest("hex").slice(0, 16);
}

/**
 * From the table of tensors and samples of each tensor's bytes, so that two fine-tunes of one model differ. Paths, and
 * the way tensors are spread over files, play no part. Artifacts store it, so it must never change.
 */
export function weightsFingerprintOf({ tensors }: Checkpoint): string {
  const hash = createHash("sha256");
  const descriptors = new Map<string, number>();
  try {
    for (const [name, { type, shape, file, offset }] of [...tensors].sort(([a], [b]) => (a < b ? -1 : 1))) {
      hash.update(JSON.stringify([name, type, shape]));
      const descriptor = descriptors.get(file) ?? openSync(file, "r");
      descriptors.set(file, descriptor);
      const bytes = storedBytes(
        type,
        shape.reduce((product, size) => product * size, 1),
      );
      const sample = Buffer.alloc(Math.min(SAMPLE_BYTES, bytes));
      for (const place of SAMPLE_PLACES) {
        readSync(descriptor, sample, 0, sample.length, offset + Math.floor(place * (bytes - sample.length)));
        hash.update(sample);
      }
    }
  } finally {
    for (const descriptor of descriptors.values()) closeSync(descriptor);
  }
  return hash.digest("hex").slice(0, 16);
}
