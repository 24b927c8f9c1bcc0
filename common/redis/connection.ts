import { once } from "node:events";
import { Redis } from "ioredis";

const LONGEST_RETRY_MS = 500;

/** A client for a cache: it never queues or repeats a command, so that a fault shows at once, and it reconnects for ever. */
export function connectToCache(url: string, timeoutMs: number, onFault: (error: Error) => void = () => {}): Redis {
  const redis = new Redis(url, {
    enableOfflineQueue: false,
    maxRetriesPerRequest: 0,
    autoResendUnfulfilledCommands: false,
    commandTimeout: timeoutMs,
    connectTimeout: timeoutMs,
    retryStrategy: (attempt) => Math.min(50 * attempt, LONGEST_RETRY_MS),
  });
  return redis.on("error", onFault);
}

/** Resolves once the client is ready, its attempt has failed, or the time is up. */
export async function firstAttempt(redis: Redis, timeoutMs: number): Promise<void> {
  if (redis.status !== "ready") await once(redis, "ready", { signal: AbortSignal.timeout(timeoutMs) }).catch(() => {});
}
