import type { SpeculativeConfig } from "../engine/engine.ts";
import type { BlockLedger } from "./block-ledger.ts";
import type { Running } from "./running.ts";

/** A step of up to this many rows mostly waits for the weights. Past it every row costs, and a wrong draft is a loss. */
const CHEAP_ROWS = 8;

/** Drafts come last, and share out only the `budget` and the blocks that a step of `rows` rows has left over. */
export function addDrafts(
  running: readonly Running[],
  ledger: BlockLedger,
  config: SpeculativeConfig,
  rows: number,
  budget: number,
): void {
  const mostRows = Math.max(CHEAP_ROWS, 1 + config.numSpeculativeTokens);
  let spareRows = rows < CHEAP_ROWS ? Math.min(budget, mostRows - rows) : 0;
  for (let place = 0; place < running.length && spareRows > 0; place++) {
    const { sequence, table, chunk, limit } = running[place];
    if (!chunk?.sample || chunk.tokens.length > 1) continue;
    const share = Math.ceil(spareRows / (running.length - place));
    const drafts = sequence.draft(Math.min(share, Math.min(ledger.reach(table), limit) - sequence.knownLength));
    ledger.resize(table, sequence.knownLength + drafts.length);
    chunk.tokens.push(...drafts);
    chunk.draftCount = drafts.length;
    spareRows -= drafts.length;
  }
}
