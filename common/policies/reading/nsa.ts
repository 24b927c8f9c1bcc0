import { UserError } from "../../errors.ts";
import { budget, checkBudget } from "../budget.ts";
import { count } from "../spec.ts";
import { entriesToRead } from "./block-budget.ts";
import { readingMethod } from "./method.ts";

const LARGEST_BLOCK = 1024;
/** The token's own block and the one before it. */
const FEWEST_LOCAL_BLOCKS = 2;

export const nsa = readingMethod({
  parameters: {
    budget: budget.default(1024),
    block: count(1, LARGEST_BLOCK).default(64),
    compress: count(1, LARGEST_BLOCK).default(32),
    stride: count(1, LARGEST_BLOCK).default(16),
    window: count(1).default(256),
  },
  prepare({ budget, block, compress, stride, window }, { pageEntries }) {
    if (compress % stride !== 0 || block % stride !== 0) {
      throw new UserError(
        `nsa's stride of ${stride} must divide its compress of ${compress} and its block of ${block}`,
      );
    }
    if (compress > block) throw new UserError(`nsa's compress of ${compress} must be at most its block of ${block}`);
    if (block % pageEntries !== 0) {
      throw new UserError(
        `nsa reads whole pages, so its block of ${block} must be a multiple of --block-size (${pageEntries})`,
      );
    }
    // They cover the window even when the token is the first of its block.
    const local = Math.max(FEWEST_LOCAL_BLOCKS, 1 + Math.ceil((window - 1) / block));
    const [sinks, fewestChosen] = [1, 1];
    const minBlocks = sinks + local + fewestChosen;
    checkBudget(budget, minBlocks * block);
    const settings = { budget, blockEntries: block, minBlocks, sinks, local, compress, stride };
    return () => ({ settings, entriesRead: (context) => entriesToRead(context, settings) });
  },
});
