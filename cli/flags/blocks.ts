// The flags that decide how many KV blocks a sequence holds, which `serve` and `plan` must agree on.
import { Option } from "commander";
import { integer, size } from "./values.ts";

export interface BlockFlags {
  maxNumBatchedTokens: number;
  blockSize: number;
}

export const batchedTokensOption = () =>
  new Option("--max-num-batched-tokens <tokens>", "most tokens in a step").argParser(size()).default(512);

export const blockSizeOption = () =>
  new Option("--block-size <tokens>", "tokens in a KV page").argParser(integer(1)).default(16);
