import { Option } from "commander";
import { checkRedisUrl } from "./redis-url.ts";

export function queueOption(): Option {
  const description = "a Redis that keeps files and batches, and shares them among coordinators";
  return new Option("--queue-redis-url <url>", description).argParser((text) =>
    checkRedisUrl(text, "--queue-redis-url"),
  );
}
