import type { IntBuffer } from "../../kernels/int-buffer.ts";
import { MaskedSampling } from "../../kernels/masked-sampling.ts";
import type { ColumnRange, Product, Program } from "../../kernels/program.ts";
import type { View } from "../../kernels/view.ts";
import type { Chunk, ChunkResult } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { LoadContext } from "../models/context.ts";
import type { Decoder } from "../models/decoder.ts";
import type { SequenceSampler } from "./sequence-sampler.ts";

/**
 * Logits are made this many rows at a time: a whole scored prompt's would take hundreds of megabytes. Each pass reads the
 * head again, which a CPU hides behind its arithmetic and a GPU does not.
 */
const ROWS_PER_PASS = { cpu: 24, cuda: 256 };

const drawCount = (chunk: Chunk) => (chunk.sample ? 1 + chunk.draftCount : 0);
const wantedRows = (chunk: Chunk) => chunk.scoreTargets.length + drawCount(chunk);

/** Turns the rows that need it into tokens. Every rank computes its part of the logits; rank 0 samples. */
export class OutputHead {
  private readonly rows: IntBuffer;
  private rowCount = 0;
  private readonly rowsPerPass: number;
  private readonly sampling: MaskedSampling;
  private readonly selected: View;
  private readonly logits: View;
  private readonly products: Product[];
  private readonly vocabularyByRank: ColumnRange[];
  private readonly samples: boolean;

  constructor(
    { device, deviceKind, workspace, config, shard, shards }: LoadContext,
    private readonly decoder: Decoder,
  ) {
    this.rowsPerPass = Math.min(ROWS_PER_PASS[deviceKind], workspace.rows);
    this.rows = device.ints();
    this.sampling = new MaskedSampling(device);
    this.selected = device.floats(this.rowsPerPass, config.hiddenSize);
    this.logits = device.floats(this.rowsPerPass, config.vocabularySize);
    const output = this.logits.columns(shard.vocabulary.start, shard.vocabulary.count);
    this.products = [{ input: this.selected, matrix: decoder.head, output }];
    this.vocabularyByRank = shards.map(({ vocabulary }) => vocabulary);
    this.samples = shard.rank === 0;
  }

  begin(): void {
    this.rowCount = 0;
    this.sampling.clear();
  }

  /** The chunk's rows end before `endRow`. The sampler has seen what came before them. */
  add(chunk: Chunk, endRow: number, sampler: SequenceSampler): void {
    const count = wantedRows(chunk);
    this.rows.reserve(this.rowCount + count);
    for (let row = endRow - count; row < endRow; row++) this.rows.ints[this.rowCount++] = row;
    if (!this.samples) return;
    for (const target of chunk.scoreTargets) this.sampling.addScore(target, chunk.topLogprobs ?? 0);
    const { tokens } = chunk;
    sampler.rewind(chunk.position);
    for (let index = 0; index < tokens.length; index++) {
      sampler.observe(tokens[index]);
      if (index >= tokens.length - drawCount(chunk)) sampler.requestDraw(this.sampling, chunk.topLogprobs ?? undefined);
    }
    if (chunk.allowedTokens?.length) this.sampling.restrict(chunk.allowedTokens);
  }

  record(program: Program, batchRows: number): void {
    const { decoder, selected, logits } = this;
    this.rows.upload(this.rowCount);
    this.sampling.upload();
    for (let first = 0; first < this.rowCount; first += this.rowsPerPass) {
      const rows = Math.min(this.rowsPerPass, this.rowCount - first);
      program.gatherRows(rows, decoder.hidden, batchRows, this.rows, first, selected);
      decoder.finalNorm(program, rows, selected, selected);
      program.matmul(rows, this.products);
      program.allGather(rows, this.vocabularyByRank, logits);
      if (this.samples) this.sampling.record(program, rows, logits, first);
    }
  }

  /** After the program has run. */
  results(chunks: readonly Chunk[]): ChunkResult[] {
    if (!this.samples) return [];
    this.sampling.download();
    let row = 0;
    return chunks.map((chunk) => {
      const result: ChunkResult = { tokens: [], notFinite: false };
      for (const end = row + wantedRows(chunk); row < end; row++) {
        const token = this.sampling.result(row);
        if (token) result.tokens.push(token);
        else result.notFinite = true;
      }
      return result;
    });
  }
}
