/** The version of the layout below, which docs/batches.md describes. Stored data outlives the server that wrote it. */
export const STORED_FORMAT = 1;

/** Each served model name has keys of its own, BullMQ's included. */
export function keysOf(modelName: string) {
  const prefix = `headshard:queue:${encodeURIComponent(modelName)}`;
  return {
    format: `${prefix}:format`,
    bullPrefix: `${prefix}:bull`,
    files: `${prefix}:files`,
    file: (id: string) => `${prefix}:file:${id}`,
    chunks: (id: string) => `${prefix}:chunks:${id}`,
    readers: (id: string) => `${prefix}:readers:${id}`,
    batches: `${prefix}:batches`,
    open: `${prefix}:open`,
    batch: (id: string) => `${prefix}:batch:${id}`,
    lines: (id: string) => `${prefix}:lines:${id}`,
    pending: (id: string) => `${prefix}:pending:${id}`,
  };
}

export type Keys = ReturnType<typeof keysOf>;
