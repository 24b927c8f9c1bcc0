import { Redis } from "ioredis";
import type { Logger } from "pino";
import { messageOf } from "../../common/errors.ts";
import { firstAttempt } from "../../common/redis/connection.ts";
import { UnavailableError } from "../engine/engine.ts";
import { type Keys, keysOf, STORED_FORMAT } from "./keys.ts";

const COMMAND_TIMEOUT_MS = 3000;
/** After this much silence the socket is given up, and a new one is tried. */
const SOCKET_TIMEOUT_MS = 10_000;
const FIRST_ATTEMPT_MS = 1000;
const LONGEST_RETRY_MS = 500;

export type ScriptArgument = string | number | Buffer;

/** Only the message, and no quoted arguments: Redis's errors carry the command, with its prompt or password. */
const causeOf = (error: unknown) =>
  messageOf(error)
    .replace(/, with args.*| script: .*/s, "")
    .replace(/\.$/, "");

/**
 * The queue's Redis. It never holds a command back or repeats one, so that a fault shows at once, and it reconnects
 * for ever. Whatever goes wrong there is an UnavailableError.
 */
export class QueueConnection {
  readonly redis: Redis;
  readonly keys: Keys;
  private readonly logger: Logger;
  /** Why nothing may be read or written now. */
  private fault: string | undefined = "The queue's Redis has not answered yet.";
  private isFaultLogged = false;
  private areSettingsChecked = false;
  private isClosed = false;

  constructor(url: string, modelName: string, logger: Logger) {
    this.keys = keysOf(modelName);
    this.logger = logger;
    this.redis = new Redis(url, {
      enableOfflineQueue: false,
      maxRetriesPerRequest: 0,
      autoResendUnfulfilledCommands: false,
      commandTimeout: COMMAND_TIMEOUT_MS,
      connectTimeout: COMMAND_TIMEOUT_MS,
      socketTimeout: SOCKET_TIMEOUT_MS,
      disconnectTimeout: 0,
      retryStrategy: (attempt) => Math.min(50 * attempt, LONGEST_RETRY_MS),
    });
    this.redis.on("error", (error) => this.lose(causeOf(error)));
    this.redis.on("close", () => this.isUsable && this.lose("the connection closed"));
    this.redis.on("ready", () => this.check());
  }

  get isUsable(): boolean {
    return this.fault === undefined;
  }

  /** Waits a moment at most, so that a server starts whether or not Redis is there. */
  async firstAttempt(): Promise<void> {
    await firstAttempt(this.redis, FIRST_ATTEMPT_MS);
    await this.check();
  }

  /** Finds out whether Redis answers, and holds a layout that this version knows. */
  async check(): Promise<void> {
    const { redis, keys } = this;
    if (redis.status !== "ready") return;
    try {
      const format = await redis.get(keys.format);
      if (format === null) await redis.set(keys.format, STORED_FORMAT, "NX");
      else if (format !== String(STORED_FORMAT)) {
        this.setFault(
          `The queue's Redis holds batches in format ${format.slice(0, 20)}, and this Headshard reads format ` +
            `${STORED_FORMAT}. Upgrade Headshard, or give --queue-redis-url another database.`,
        );
        return;
      }
      if (this.isFaultLogged) this.logger.info("The queue's Redis is back, and batches go on");
      this.fault = undefined;
      this.isFaultLogged = false;
      await this.checkSettings();
    } catch (error) {
      this.lose(causeOf(error));
    }
  }

  async run<Result>(commands: (redis: Redis) => Promise<Result>): Promise<Result> {
    if (this.fault) throw new UnavailableError(this.fault);
    try {
      return await commands(this.redis);
    } catch (error) {
      const cause = causeOf(error);
      throw new UnavailableError(
        /\bOOM\b/.test(cause)
          ? "The queue's Redis is out of memory. Delete files, or raise its maxmemory."
          : `The queue's Redis failed (${cause}). Try again.`,
      );
    }
  }

  script<Result>(lua: string, keys: string[], args: ScriptArgument[] = []): Promise<Result> {
    return this.run((redis) => redis.eval(lua, keys.length, ...keys, ...args) as Promise<Result>);
  }

  close(): void {
    this.isClosed = true;
    this.fault = "The server is shutting down.";
    this.redis.disconnect();
  }

  private lose(cause: string): void {
    this.areSettingsChecked = false;
    this.setFault(`The queue's Redis cannot be used (${cause}). Batches go on when it is back.`);
  }

  private setFault(fault: string): void {
    if (this.isClosed) return;
    if (!this.isFaultLogged) this.logger.warn(fault);
    this.isFaultLogged = true;
    this.fault = fault;
  }

  /** From INFO, since hosted servers often refuse CONFIG. */
  private async checkSettings(): Promise<void> {
    if (this.areSettingsChecked) return;
    this.areSettingsChecked = true;
    const info = await this.redis.info().catch(() => "");
    const policy = /^maxmemory_policy:(\S+)/m.exec(info)?.[1] ?? "noeviction";
    if (policy !== "noeviction") {
      this.logger.warn(`The queue's Redis has maxmemory-policy ${policy}, so it may drop batches. Set noeviction.`);
    }
    if (/^aof_enabled:0/m.test(info)) {
      this.logger.warn("The queue's Redis keeps no append-only file, so a restart loses batches. Set appendonly yes.");
    }
  }
}

/** For a write that finds an earlier one missing, as when Redis restarts without its last second. */
export function lostWrites(): UnavailableError {
  return new UnavailableError("The queue's Redis lost recent writes. Try again.");
}
