import { lostWrites, type QueueConnection } from "./connection.ts";
import { isId, newId, nowSeconds } from "./ids.ts";
import { ADD_TO_INDEX, listPage, type Page, type PageRequest } from "./listing.ts";

export interface StoredFile {
  id: string;
  filename: string;
  purpose: "batch" | "batch_output";
  bytes: number;
  chunks: number;
  created_at: number;
  expires_at: number;
}

const CHUNK_BYTES = 256 * 1024;
/** How long the chunks of an unfinished file outlive its last write, and so a coordinator that was killed. */
const DRAFT_SECONDS = 600;

/** Lua. A file appears whole or not at all: its record is written last, once all its chunks are known to be there. */
export const PUBLISH_FILE = `${ADD_TO_INDEX}
local function isWhole(chunksPrefix, record)
  local file = cjson.decode(record)
  return redis.call("LLEN", chunksPrefix .. file.id) == file.chunks
end
local function publishFile(index, filePrefix, chunksPrefix, record)
  local file = cjson.decode(record)
  local seconds = file.expires_at - file.created_at
  redis.call("SET", filePrefix .. file.id, record, "EX", seconds)
  redis.call("EXPIRE", chunksPrefix .. file.id, seconds)
  addToIndex(index, filePrefix, file.id)
end`;

/** Lua. A deleted file's chunks stay until the batches that were made from it have read them. */
export const RELEASE_CHUNKS = `
local function releaseChunks(file, readers, chunks)
  if redis.call("EXISTS", file, readers) == 0 then redis.call("UNLINK", chunks) end
end`;

const APPEND = `
local count = redis.call("RPUSH", KEYS[1], ARGV[1])
redis.call("EXPIRE", KEYS[1], ARGV[2])
return count`;

const PUBLISH = `${PUBLISH_FILE}
if not isWhole(ARGV[2], ARGV[3]) then return 0 end
publishFile(KEYS[1], ARGV[1], ARGV[2], ARGV[3])
return 1`;

const DELETE = `${RELEASE_CHUNKS}
if redis.call("DEL", KEYS[1]) == 0 then return 0 end
redis.call("ZREM", KEYS[4], ARGV[1])
releaseChunks(KEYS[1], KEYS[2], KEYS[3])
return 1`;

/** A file that is being written. No client can see it yet. */
export class FileDraft {
  bytes = 0;
  private readonly id = newId("file-");
  private readonly connection: QueueConnection;
  private readonly chunk = Buffer.allocUnsafe(CHUNK_BYTES);
  private filled = 0;
  private chunks = 0;

  constructor(connection: QueueConnection) {
    this.connection = connection;
  }

  async write(bytes: Buffer): Promise<void> {
    this.bytes += bytes.length;
    for (let at = 0; at < bytes.length; ) {
      const copied = bytes.copy(this.chunk, this.filled, at);
      at += copied;
      this.filled += copied;
      if (this.filled === CHUNK_BYTES) await this.flush();
    }
  }

  /** Stores the last chunk, and gives the record that would publish the file. */
  async finish(filename: string, purpose: StoredFile["purpose"], keepSeconds: number): Promise<StoredFile> {
    if (this.filled > 0) await this.flush();
    const [{ id, bytes, chunks }, now] = [this, nowSeconds()];
    return { id, filename, purpose, bytes, chunks, created_at: now, expires_at: now + keepSeconds };
  }

  /** Frees the chunks at once, unless the file was published. It does not wait: they would expire anyway. */
  discard(): void {
    const { keys } = this.connection;
    const lua = `${RELEASE_CHUNKS} releaseChunks(KEYS[1], KEYS[2], KEYS[3])`;
    this.connection.script(lua, [keys.file(this.id), keys.readers(this.id), keys.chunks(this.id)]).catch(() => {});
  }

  private async flush(): Promise<void> {
    const args = [this.chunk.subarray(0, this.filled), DRAFT_SECONDS];
    const count = await this.connection.script(APPEND, [this.connection.keys.chunks(this.id)], args);
    if (count !== ++this.chunks) throw lostWrites();
    this.filled = 0;
  }
}

export class FileStore {
  private readonly connection: QueueConnection;

  constructor(connection: QueueConnection) {
    this.connection = connection;
  }

  draft(): FileDraft {
    return new FileDraft(this.connection);
  }

  async publish(file: StoredFile): Promise<void> {
    const { keys } = this.connection;
    const args = [keys.file(""), keys.chunks(""), JSON.stringify(file)];
    if (!(await this.connection.script(PUBLISH, [keys.files], args))) throw lostWrites();
  }

  async read(id: string): Promise<StoredFile | undefined> {
    const { keys } = this.connection;
    const record = await this.connection.run(async (redis) => (isId("file-", id) ? redis.get(keys.file(id)) : null));
    return record ? JSON.parse(record) : undefined;
  }

  list(page: PageRequest, purpose?: string): Promise<Page<StoredFile>> {
    return listPage(this.connection, this.connection.keys.files, page, async (id) => {
      const file = await this.read(id);
      return !purpose || file?.purpose === purpose ? file : undefined;
    });
  }

  /** One chunk at a time. Throws what `gone` makes if the file goes meanwhile. */
  async *content(id: string, chunks: number, gone: () => Error): AsyncGenerator<Buffer> {
    for (let index = 0; index < chunks; index++) {
      const chunk = await this.connection.run((redis) => redis.lindexBuffer(this.connection.keys.chunks(id), index));
      if (!chunk) throw gone();
      yield chunk;
    }
  }

  async delete(id: string): Promise<void> {
    const { keys } = this.connection;
    await this.connection.script(DELETE, [keys.file(id), keys.readers(id), keys.chunks(id), keys.files], [id]);
  }
}
