import * as zlib from "node:zlib";
import { type Command, InvalidArgumentError, Option } from "commander";
import { UserError } from "../../common/errors.ts";
import { DEFAULT_REDIS_TIMEOUT_SECONDS, type EngineOptions } from "../../coordinator/engine/engine.ts";
import { checkRedisUrl } from "./redis-url.ts";
import { decimal } from "./values.ts";

export type OffloadingFlags = Pick<EngineOptions, "kvOffloadingSize" | "kvRedisUrl" | "kvRedisTimeout" | "kvPrefetch">;

const between = (least: number, most: number, unit: string) => (text: string) => {
  const value = decimal(text);
  if (value >= least && value <= most) return value;
  throw new InvalidArgumentError(`Expected ${unit} from ${least} to ${most}.`);
};

function redisUrl(text: string): string {
  checkRedisUrl(text, "--kv-redis-url");
  if (!zlib.crc32) throw new UserError("--kv-redis-url needs Node 20.15 or later");
  return text;
}

export const redisUrlOption = (description: string) =>
  new Option("--kv-redis-url <url>", description).argParser(redisUrl);

export function addOffloadingFlags(command: Command): Command {
  return command
    .option("--kv-offloading-size <GiB>", "host memory for cold KV, over all ranks", between(0, 65_536, "GiB"))
    .addOption(redisUrlOption("a Redis for cold KV, and for prefixes that servers share"))
    .option(
      "--kv-redis-timeout <seconds>",
      "longest wait for that Redis",
      between(0.05, 30, "seconds"),
      DEFAULT_REDIS_TIMEOUT_SECONDS,
    )
    .option("--kv-prefetch", "ask Redis for pages before they are needed", true)
    .option("--no-kv-prefetch", "fetch each page when its layer needs it");
}
