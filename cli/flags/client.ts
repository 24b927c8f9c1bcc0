import type { Command } from "commander";
import { addCredentialFlags, type CredentialFlags } from "./access.ts";
import { addPolicyFlags, type PolicyFlags } from "./policies.ts";
import { decimal, int64, integer, notBlank, repeatable, size } from "./values.ts";

export interface ConnectionFlags extends CredentialFlags {
  address: string;
  tls?: boolean;
}

export interface SamplingFlags extends PolicyFlags {
  maxTokens?: number;
  temperature?: number;
  topK?: number;
  topP?: number;
  minP?: number;
  repetitionPenalty?: number;
  frequencyPenalty?: number;
  presencePenalty?: number;
  seed?: string;
  stop?: string[];
  ignoreEos?: boolean;
}

export const DEFAULT_ADDRESS = "127.0.0.1:50051";

/** The server checks the ranges of sampling values, and fills in those left out. */
export function addClientFlags(command: Command): Command {
  command
    .option("--address <host:port>", "the server's gRPC address", notBlank, DEFAULT_ADDRESS)
    .option("--tls", "connect with TLS, as any --tls-* file also does");
  return addPolicyFlags(addCredentialFlags(command), "the server's")
    .option("--system <text>", "system message")
    .option("--max-tokens <count>", "longest reply (default: what fits in the context)", size())
    .option("--temperature <value>", "0 is greedy", decimal)
    .option("--top-k <count>", "keep this many likeliest tokens", integer(-1, 2 ** 31 - 1))
    .option("--top-p <value>", "keep the likeliest tokens up to this probability", decimal)
    .option("--min-p <value>", "drop tokens below this share of the likeliest one's probability", decimal)
    .option("--repetition-penalty <value>", "above 1 discourages tokens already in the text", decimal)
    .option("--frequency-penalty <value>", "penalty for each use of a token in the reply", decimal)
    .option("--presence-penalty <value>", "penalty for any use of a token in the reply", decimal)
    .option("--seed <integer>", "makes sampling repeatable", int64)
    .option("--stop <text>", "end the reply before this text; may be repeated", repeatable)
    .option("--ignore-eos", "go on past the model's end tokens");
}
