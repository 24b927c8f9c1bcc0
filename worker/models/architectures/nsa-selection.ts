// NSA's selected branch. Each row becomes a sequence of its own, whose lists the device fills with the pages that it chose.

import { FORCED_BLOCKS, type NativeSparseAttention } from "../../../common/model/architectures/config.ts";
import type { Attention, Program } from "../../../kernels/program.ts";
import type { LayerCache } from "../../kv/kv-cache.ts";
import type { RowRun } from "../../kv/page-directory.ts";
import type { SequenceCache } from "../../kv/sequence-cache.ts";
import type { Want } from "../../kv/tiers/pager.ts";
import type { Batch, LoadContext, Stage } from "../context.ts";
import { overCompressed } from "./nsa-compression.ts";
import { scorePages } from "./nsa-scores.ts";

type Selection = NativeSparseAttention["selection"];

/** Bounds the compressed weights that are held at once. */
const MOST_WEIGHTS = 1 << 22;

/** Of the token at `position`. Its own block is the only one that can be short. */
export const selectedBy = ({ block, count }: Selection, position: number) =>
  Math.min(position + 1, (count - 1) * block + (position % block) + 1);

/** Some rows of the batch's run at `place`. */
interface Part {
  place: number;
  firstRow: number;
  rows: number;
  position: number;
}

/** `count` of a list's pages from `start` to `end`. */
interface Cut {
  start: number;
  end: number;
  count: number;
}

function cutsOf({ block, count }: Selection, blockSize: number, position: number): Cut[] {
  const perBlock = block / blockSize;
  const local = (Math.floor(position / block) - 1) * perBlock;
  const end = Math.floor(position / blockSize) + 1;
  return [
    { start: 0, end: perBlock, count: perBlock },
    { start: perBlock, end: local, count: (count - FORCED_BLOCKS) * perBlock },
    { start: local, end, count: end - local },
  ];
}

/** Both attentions count their lists from 0. */
export function attendSelected(
  context: LoadContext,
  attention: NativeSparseAttention,
  { planes: [raw, compressedPlane] }: LayerCache,
  compressed: Attention,
  selected: Attention,
): Stage {
  const { config, cache } = context;
  const { selection, compression } = attention;
  /** With tiers, the pages that a sequence's last token read are the guess at what its next will. */
  const lastRead = new WeakMap<SequenceCache, number[]>();

  /** Leaves nothing out. */
  const attendAll = (program: Program, { directory }: Batch, { place, firstRow, rows, position }: Part) => {
    const length = position + rows;
    const lists = Array.from({ length: raw.count }, (_, head) => ({
      pagesOffset: directory.pagesOffset(place, raw.first + head),
      length,
    }));
    const count = Math.ceil(length / cache.blockSize);
    cache.pager?.need(directory.wants(place, place + 1, [raw]).map((want) => ({ ...want, count })));
    const rangeOf = (row: number) => ({ hidden: rows - 1 - row });
    program.attend(firstRow + rows, directory.overRuns([{ firstRow, rows, lists, rangeOf }]), selected);
  };

  const attendChosen = (program: Program, batch: Batch, part: Part) => {
    const { directory } = batch;
    const { words } = directory;
    const { place, firstRow, rows, position } = part;
    const { pager, blockSize } = cache;
    const { sequence } = batch.runs[place];
    pager?.need(directory.wants(place, place + 1, [compressedPlane]));
    const scores = scorePages(
      context,
      attention,
      program,
      { rows, pages: Math.ceil((position + rows) / blockSize) },
      directory.overRuns([overCompressed(batch, place, compressedPlane, compression, { ...part, firstRow: 0 })]),
      { ...compressed, keys: compressed.keys.map((key) => ({ ...key, queries: key.queries.fromRow(firstRow) })) },
    );

    // One row brings only what it chose to the device. Many would between them choose nearly all.
    const bringsChosen = pager && rows === 1;
    if (!bringsChosen) pager?.need(directory.wants(place, place + 1, [raw]));
    const jobs: number[] = [];
    const wants: Want[] = [];
    const runs = Array.from({ length: rows }, (_, row): RowRun => {
      const cuts = cutsOf(selection, blockSize, position + row);
      const length = selectedBy(selection, position + row);
      const pages = Math.ceil(length / blockSize);
      const lists = Array.from({ length: raw.count }, (_, head) => {
        const [pagesOffset, indices] = [directory.take(pages), directory.take(pages)];
        const source = bringsChosen
          ? directory.push(sequence.groups[0].pagesOf(raw.first + head))
          : directory.pagesOffset(place, raw.first + head);
        let filled = 0;
        for (const { start, end, count } of cuts) {
          jobs.push(row * raw.count + head, start, end, count, 0, indices + filled, source, pagesOffset + filled);
          filled += count;
        }
        if (bringsChosen) wants.push({ sequence, pool: raw.pool, words, offset: pagesOffset, count: pages });
        return { pagesOffset, length };
      });
      return { firstRow: firstRow + row, rows: 1, lists };
    });
    program.chooseLargest(rows * raw.count * 3, scores, words, directory.push(jobs));
    if (bringsChosen) {
      const decided = () => {
        for (const { offset, count } of wants) words.download(count, offset);
        lastRead.set(
          sequence,
          wants.flatMap(({ offset, count }) => [...words.ints.subarray(offset, offset + count)]),
        );
        return wants;
      };
      pager.hint(raw.pool, lastRead.get(sequence) ?? []);
      pager.needOnceDecided(decided, new Map([[raw.pool, wants.length * wants[0].count]]));
    }
    program.attend(firstRow + rows, directory.overRuns(runs), selected);
  };

  return (program, batch) => {
    for (const [place, { firstRow, rows, position }] of batch.runs.entries()) {
      const part = (start: number, end: number) => ({
        place,
        firstRow: firstRow + start,
        rows: Math.min(end, rows) - start,
        position: position + start,
      });
      const whole = Math.min(rows, Math.max(0, selection.count * selection.block - position));
      if (whole > 0) attendAll(program, batch, part(0, whole));
      const most = Math.ceil((MOST_WEIGHTS * compression.stride) / (config.queryHeads * (position + rows)));
      for (let start = whole; start < rows; start += most) attendChosen(program, batch, part(start, start + most));
    }
  };
}
