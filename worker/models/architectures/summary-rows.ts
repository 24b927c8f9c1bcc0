// HASA's summary branch rides in the batch, so it needs no pass and no all-reduce of its own. For each segment that a step
// finishes, a layer takes two rows after the tokens': the mean of the segment's inputs, and what the layer before made of its own.
import type { SummarisedAttention } from "../../../common/model/architectures/config.ts";
import type { ModelConfig } from "../../../common/model/config.ts";
import type { View } from "../../../kernels/view.ts";
import type { Batch, LoadContext, Run, Stage } from "../context.ts";

/** A run's rows within one segment before the tail. */
export interface Piece extends Run {
  index: number;
  /** Its segment has a successor before the tail, which will need its summary. */
  isSummarised: boolean;
  isLast: boolean;
}

export function summarisedOf({ layers: [{ attention }] }: ModelConfig): SummarisedAttention | undefined {
  return attention.kind === "summarised" ? attention : undefined;
}

/** The most rows of a step. */
export function rowsWithSummaries(config: ModelConfig, tokens: number, sequences: number): number {
  const attention = summarisedOf(config);
  return attention ? tokens + 2 * Math.min(tokens, Math.floor(tokens / attention.segment) + sequences) : tokens;
}

export const tailStart = ({ segment, tail }: SummarisedAttention, { sequence }: Run) =>
  segment * Math.floor(Math.max(0, sequence.promptLength - tail) / segment);

export function piecesOf(attention: SummarisedAttention, runs: readonly Run[]): Piece[] {
  const { segment } = attention;
  const pieces: Piece[] = [];
  for (const run of runs) {
    const tail = tailStart(attention, run);
    const end = Math.min(run.position + run.rows, tail);
    for (let position = run.position; position < end; ) {
      const index = Math.floor(position / segment);
      const segmentEnd = (index + 1) * segment;
      const rows = Math.min(end, segmentEnd) - position;
      const firstRow = run.firstRow + position - run.position;
      const [isSummarised, isLast] = [segmentEnd < tail, position + rows === segmentEnd];
      pieces.push({ sequence: run.sequence, firstRow, rows, position, index, isSummarised, isLast });
      position += rows;
    }
  }
  return pieces;
}

export const finishedAmong = (pieces: readonly Piece[]) => pieces.filter((it) => it.isSummarised && it.isLast);

/** Runs `prepare` and then the `layers`, with the branch's rows beside the tokens' in `hidden`. */
export function withSummaryRows(
  { device, workspace, cache }: LoadContext,
  attention: SummarisedAttention,
  hidden: View,
  prepare: Stage,
  layers: readonly Stage[],
): Stage {
  const sums = layers.map(() => device.floats(cache.slots.count, hidden.width));
  const share = device.constant(Float32Array.of(1 / attention.segment));
  const zeros = workspace.zeros(hidden.width);

  return (program, batch) => {
    const pieces = piecesOf(attention, batch.runs).filter(({ isSummarised }) => isSummarised);
    const finished = finishedAmong(pieces);
    const [means, summaries] = [batch.rows, batch.rows + finished.length].map((row) => hidden.fromRow(row));
    const withRows = (perSegment: number): Batch => ({ ...batch, rows: batch.rows + perSegment * finished.length });
    const [positions] = batch.positions;
    positions.reserve(withRows(2).rows);
    positions.ints.set(
      [...finished.map(({ index }) => index), ...finished.map((it) => it.position + it.rows - 1)],
      batch.rows,
    );
    positions.upload(2 * finished.length, batch.rows);

    prepare(program, withRows(2));
    for (const [layer, stage] of layers.entries()) {
      if (layer > 0 && finished.length > 0) program.copy(finished.length, means, summaries);
      for (const piece of pieces) {
        const sum = sums[layer].fromRow(piece.sequence.slot);
        if (piece.position % attention.segment === 0) program.copy(1, zeros, sum);
        program.sumRows(piece.rows, hidden.fromRow(piece.firstRow), sum);
        if (piece.isLast) program.copy(1, sum, means.fromRow(finished.indexOf(piece)));
      }
      if (finished.length > 0) program.multiply(finished.length, share, means);
      stage(program, withRows(layer > 0 ? 2 : 1));
    }
  };
}
