// "Native Sparse Attention: Hardware-Aligned and Natively Trainable Sparse Attention"
import type { NativeSparseWeights } from "../../../common/model/architectures/weights.ts";
import type { Attention } from "../../../kernels/program.ts";
import type { LayerCache } from "../../kv/kv-cache.ts";
import { attentionOf } from "../attention/keys-and-values.ts";
import { storeParts } from "../attention/store.ts";
import { loadAttentionOutput } from "../closing.ts";
import { type AttentionBranch, inOrder, type LoadContext, type Stage } from "../context.ts";
import { loadProjections, type Projection } from "../linear.ts";
import { compressedBy, loadCompression, overCompressed } from "./nsa-compression.ts";
import { attendSelected, selectedBy } from "./nsa-selection.ts";
import type { Tally } from "./tally.ts";

/** Only the window's pages need be on the device, even where it reads the end of the whole list. */
function attendWindow(
  { cache }: LoadContext,
  { group, planes }: LayerCache,
  window: number,
  attention: Attention,
): Stage {
  return (program, { rows, runs, directory }) => {
    cache.pager?.need(
      runs.flatMap((run, place) => {
        const earliest = Math.max(0, run.position + 1 - window) - run.sequence.groups[group].releasedEntries;
        const skipped = Math.floor(earliest / cache.blockSize);
        return directory
          .wants(place, place + 1, [planes[0]])
          .map((want) => ({ ...want, offset: want.offset + skipped, count: want.count - skipped }));
      }),
    );
    program.attend(
      rows,
      directory.narrowed(group, () => window),
      attention,
    );
  };
}

/** The layer's streams hold the keys and values of the selected branch, the window and the compressor, or one set for all. */
export async function loadNativeSparseAttention(
  context: LoadContext,
  attention: NativeSparseWeights,
  { input, output, cache: main, rotary }: AttentionBranch,
  tally: Tally,
): Promise<Stage> {
  const { workspace, shard, cache } = context;
  const { slices, headSize, scale, compression, selection, localWindow } = attention;
  const perQueryHead = (name: string, width: number) => workspace.heads(name, shard.queryHeads.count, width);
  const [queries, gates] = [perQueryHead("queries", headSize), perQueryHead("branch gates", 3)];
  const [mixed, ...others] = ["mixed", "other mixed", "window mixed"].map((name) => perQueryHead(name, headSize));
  const streams = cache.streams[main.layer];
  const [, recent = main, uncompressed = main] = streams;
  const branches = streams.map((stream, index) => {
    const [keys, values] = ["keys", "values"].map((name) =>
      workspace.heads(`${name} ${index}`, shard.cacheHeads.count, headSize),
    );
    const projections: Projection[] = [
      [input, slices.branches[index].key, keys.flat],
      [input, slices.branches[index].value, values.flat],
    ];
    // A compressor with weights rotates what it yields.
    const rotate = stream === uncompressed && compression.mlpSize ? undefined : rotary.rotate(keys.heads);
    return { projections, store: inOrder(rotate, storeParts(context, stream, keys.heads, values.heads).store) };
  });

  const over = attentionOf(queries.heads, scale);
  const compressedPlane = main.planes[1];
  const compressed = over({ ...compressedPlane, first: 0 }, mixed.heads);
  const attendCompressed: Stage = (program, batch) => {
    const { rows, runs, directory } = batch;
    cache.pager?.need(directory.wants(0, runs.length, [compressedPlane]));
    const lists = runs.map((run, place) => overCompressed(batch, place, compressedPlane, compression, run));
    program.attend(rows, directory.overRuns(lists), compressed);
  };
  const readsAt = (position: number) =>
    compressedBy(compression, position) + selectedBy(selection, position) + Math.min(position + 1, localWindow);
  const mix: Stage = (program, batch) => {
    const { rows } = batch;
    program.activate(rows, "sigmoid", gates.flat);
    for (const [branch, { heads }] of [mixed, ...others].entries())
      program.multiply(rows, gates.heads.columns(branch, 1), heads);
    for (const { flat } of others) program.add(rows, flat, mixed.flat);
    tally.add("entriesRead", batch, readsAt);
  };

  return inOrder(
    await loadProjections(
      context,
      [input, slices.query, queries.flat],
      [input, slices.gates, gates.flat],
      ...branches.flatMap(({ projections }) => projections),
    ),
    rotary.rotate(queries.heads),
    ...branches.map(({ store }) => store),
    await loadCompression(context, attention, uncompressed, main),
    attendCompressed,
    attendSelected(context, attention, main, compressed, over({ ...main.planes[0], first: 0 }, others[0].heads)),
    attendWindow(context, recent, localWindow, over(recent.planes[0], others[1].heads)),
    mix,
    await loadAttentionOutput(context, mixed.flat, slices.output, output),
  );
}
