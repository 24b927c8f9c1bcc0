import type { Command } from "commander";
import { notBlank } from "./values.ts";

export interface PolicyFlags {
  prefillPolicy?: string;
  decodePolicy?: string;
  retentionPolicy?: string;
}

/** The server checks the values, since what can run depends on its model. */
export function addPolicyFlags(command: Command, fallback: string): Command {
  const describe = (decision: string) => `${decision}, as name:key=value,key=value (default: ${fallback})`;
  return command
    .option("--prefill-policy <policy>", describe("which keys a prompt token reads"), notBlank)
    .option("--decode-policy <policy>", describe("which entries a generated token reads"), notBlank)
    .option("--retention-policy <policy>", describe("which KV entries are kept"), notBlank);
}
