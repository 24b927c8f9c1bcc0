import type { Act, Chunk, ChunkResult, KvReport } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { TokenUpdate } from "../engine/engine.ts";
import type { Admission } from "./admission.ts";
import type { BlockLedger } from "./block-ledger.ts";
import type { Running } from "./running.ts";

/** Takes from the ledger what a sequence's turn needs, and settles with it afterwards. */
export class Turns {
  constructor(
    private readonly ledger: BlockLedger,
    private readonly admission: Admission,
    private readonly prefixCaching: boolean,
  ) {}

  /** A chunk of at most `rows` rows, or an act. Nothing, if the pool has no room for it. */
  begin(entry: Running, rows: number, running: readonly Running[]): Chunk | Act | undefined {
    const { sequence, table, retention } = entry;
    entry.rewindIfDue();
    if (retention && entry.mustAct) {
      entry.acting = this.makeRoomToAct(entry, running);
      return entry.acting ? retention.act(table.sequenceId) : undefined;
    }
    const length = entry.chunkLength(rows);
    if (sequence.computed + length > this.ledger.reach(table)) return undefined;
    this.ledger.resize(table, sequence.computed + length);
    return entry.planChunk(length);
  }

  endChunk(entry: Running, chunk: Chunk, result: ChunkResult, reports: KvReport[]): TokenUpdate | undefined {
    const { sequence, table } = entry;
    // The fault may lie in a wrong draft, so the token is computed again without any.
    if (result.notFinite) sequence.stopDrafting();
    const update = result.notFinite ? undefined : entry.endChunk(chunk, result, reports);
    // The ranks drop rejected drafts before the next step takes any page.
    this.ledger.resize(table, sequence.computed);
    if (this.prefixCaching) this.ledger.share(table, Math.min(sequence.computed, sequence.denseLength));
    this.ledger.slideWindows(table, entry.earliestPosition);
    return update;
  }

  endAct(entry: Running, reports: KvReport[]): TokenUpdate | undefined {
    if (entry.retention?.stop?.kept !== undefined) {
      this.ledger.endEdit(entry.table, Math.max(...reports.map(({ heldBlocks }) => heldBlocks)));
    }
    return entry.endAct(reports);
  }

  /** The dense blocks stay cached if there is room to copy out of them, and are otherwise edited in place. */
  private makeRoomToAct({ table, retention }: Running, running: readonly Running[]): boolean {
    const { ledger } = this;
    const kept = retention?.stop?.kept;
    if (kept === undefined || table.edited) return true;
    if (ledger.copyCost(table, kept) > this.admission.unpromised(running)) ledger.reclaim(table);
    const cost = ledger.copyCost(table, kept);
    if (cost > ledger.available) return false;
    ledger.beginEdit(table, cost);
    return true;
  }
}
