// NSA's compressed entries. One lies in the slot of the stride that completes it, so that a full block's page depends on
// no later token and can be shared. The first few slots therefore stay empty.
import type { NativeSparseAttention } from "../../../common/model/architectures/config.ts";
import type { CompressorSlices, NativeSparseWeights } from "../../../common/model/architectures/weights.ts";
import type { PagePool } from "../../../kernels/device.ts";
import type { CacheLists } from "../../../kernels/program.ts";
import { View } from "../../../kernels/view.ts";
import type { LayerCache } from "../../kv/kv-cache.ts";
import type { RowRun } from "../../kv/page-directory.ts";
import type { SequenceCache } from "../../kv/sequence-cache.ts";
import { type Batch, inOrder, type LoadContext, type Run, type Stage } from "../context.ts";
import { loadProjections } from "../linear.ts";
import { Rotary } from "../rotary.ts";

type Compression = NativeSparseAttention["compression"];

/** One head's entry, by the position of its last token. */
interface Completed {
  sequence: SequenceCache;
  head: number;
  last: number;
}

const slotsBy = ({ stride }: Compression, position: number) => Math.floor((position + 1) / stride);

/** How many entries the token at `position` sees. */
export const compressedBy = (compression: Compression, position: number) =>
  Math.max(0, slotsBy(compression, position) + 1 - compression.block / compression.stride);

/** The compressed lists of the batch's run at `place`, as some of its rows see them. */
export function overCompressed(
  { directory }: Batch,
  place: number,
  plane: CacheLists,
  compression: Compression,
  run: Omit<Run, "sequence">,
): RowRun {
  const { firstRow, rows, position } = run;
  const length = slotsBy(compression, position + rows - 1);
  return {
    firstRow,
    rows,
    lists: Array.from({ length: plane.count }, (_, head) => ({
      pagesOffset: directory.pagesOffset(place, plane.first + head),
      length,
    })),
    rangeOf: (row) => ({
      hidden: length - slotsBy(compression, position + row),
      visible: compressedBy(compression, position + row),
    }),
  };
}

function completedIn(runs: readonly Run[], { block, stride }: Compression, heads: number): Completed[] {
  const completed: Completed[] = [];
  for (const { sequence, position, rows } of runs) {
    const firstEnd = Math.max(block, stride * Math.ceil((position + 1) / stride));
    for (let end = firstEnd; end <= position + rows; end += stride) {
      for (let head = 0; head < heads; head++) completed.push({ sequence, head, last: end - 1 });
    }
  }
  return completed;
}

/** `tokens` has a head for each of a block's tokens. */
async function loadMlp(context: LoadContext, slices: CompressorSlices, tokens: View, output: View): Promise<Stage> {
  const { workspace, device, weights } = context;
  const input = workspace.heads("compressor input", tokens.heads, tokens.width);
  const inner = workspace.floats("compressor inner", slices.up.weight.rows.count);
  const position = device.constant(await weights.values(slices.position));
  return inOrder(
    (program, { rows }) => {
      program.copy(rows, tokens, input.heads);
      program.add(rows, position, input.flat);
    },
    await loadProjections(context, [input.flat, slices.up, inner]),
    (program, { rows }) => program.activate(rows, "silu", inner),
    await loadProjections(context, [inner, slices.down, output]),
  );
}

function mean({ device }: LoadContext, tokens: View, output: View): Stage {
  const share = device.constant(Float32Array.of(1 / tokens.heads));
  return (program, { rows }) => {
    const eachRowAsHead = (view: View, rowStride: number) =>
      new View(view.buffer, view.offset, rowStride, view.width, rows, view.rowStride);
    program.copy(rows, tokens.head(0), output);
    program.sumRows(tokens.heads - 1, eachRowAsHead(tokens.head(1), tokens.headStride), eachRowAsHead(output, 0));
    program.multiply(rows, share, output);
  };
}

/** Its stage takes a batch with a row and a position for each entry. */
async function loadCompressor(context: LoadContext, attention: NativeSparseWeights, tokens: View, entries: View) {
  const { slices, headSize, rope } = attention;
  if (!slices.keyCompressor || !slices.valueCompressor) return mean(context, tokens, entries);
  const [keys, values] = [0, headSize].map((start) => entries.columns(start, headSize));
  const rotary = new Rotary(context, rope, 0);
  return inOrder(
    await loadMlp(context, slices.keyCompressor, tokens.columns(0, headSize), keys),
    await loadMlp(context, slices.valueCompressor, tokens.columns(headSize, headSize), values),
    rotary.prepare,
    rotary.rotate(keys),
  );
}

/** Compresses the blocks that the batch completes, from the tokens in `source` into the second plane of `main`. */
export async function loadCompression(
  context: LoadContext,
  attention: NativeSparseWeights,
  source: LayerCache,
  main: LayerCache,
): Promise<Stage> {
  const { device, workspace, cache } = context;
  const { block, stride } = attention.compression;
  const [from, to] = [source.planes[0], main.planes[1]];
  const { width } = from.pool;
  const tokens = workspace.heads("uncompressed", block, width).heads;
  const entries = workspace.floats("compressed", width);
  const compress = await loadCompressor(context, attention, tokens, entries);
  // A row completes at most one entry for each head, and a turn takes as many entries as a batch has rows.
  const positions = Array.from({ length: from.count }, () => device.ints());
  const firstSourceList = from.first - cache.firstListOf(source.group);

  const sourceSlots = ({ sequence, head, last }: Completed) => {
    const lists = sequence.groups[source.group];
    const end = last + 1 - lists.releasedEntries;
    return lists.slotsOf(firstSourceList + head, end - block, end);
  };
  const targetSlot = ({ sequence, head, last }: Completed) => [
    Math.floor(sequence.groups[0].slotOf(to.first + head, last) / stride),
  ];

  return (program, batch) => {
    const { directory } = batch;
    const { words } = directory;
    const push = (
      some: Completed[],
      pool: PagePool,
      slotsOf: (entry: Completed) => ArrayLike<number>,
      written = false,
    ) => {
      const wants = some.map((entry) => {
        const slots = slotsOf(entry);
        const { sequence } = entry;
        return {
          sequence,
          pool,
          words,
          offset: directory.push(slots),
          count: slots.length,
          bySlot: true,
          written,
        };
      });
      cache.pager?.need(wants);
      return wants[0].offset;
    };
    const completed = completedIn(batch.runs, attention.compression, from.count);
    for (let turn = 0; completed.length > 0; turn++) {
      const some = completed.splice(0, workspace.rows);
      const rows = some.length;
      positions[turn].reserve(rows);
      positions[turn].ints.set(some.map(({ last }) => last));
      positions[turn].upload(rows);
      const eachToken = new View(tokens.buffer, tokens.offset, width, width);
      program.readSlots(rows * block, from.pool, words, push(some, from.pool, sourceSlots), eachToken);
      compress(program, { ...batch, rows, positions: [positions[turn]] });
      program.writeSlots(rows, entries, words, push(some, to.pool, targetSlot, true), to.pool);
    }
  };
}
