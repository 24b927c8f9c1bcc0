import type { Device } from "../kernels/device.ts";
import type {
  Chunk,
  ChunkResult,
  SequenceToOpen,
  StepPlan,
  StepResult,
} from "../proto/generated/headshard/worker/v1/worker.ts";
import type { KvCache } from "./kv/kv-cache.ts";
import { PageDirectoryWriter } from "./kv/page-directory.ts";
import type { PageLists } from "./kv/page-lists.ts";
import type { Batch, LoadContext } from "./models/context.ts";
import type { Decoder } from "./models/decoder.ts";
import { OutputHead } from "./sampling/output-head.ts";
import { SequenceSampler } from "./sampling/sequence-sampler.ts";

interface Sequence {
  /** Of its next token. It is kept apart from the lists' lengths, which count entries. */
  position: number;
  lists: PageLists;
  sampler: SequenceSampler;
}

/** Carries out step plans. It decides nothing, so all ranks stay in step. */
export class Rank {
  private readonly sequences = new Map<number, Sequence>();
  private readonly device: Device;
  private readonly cache: KvCache;
  private readonly directory: PageDirectoryWriter;
  private readonly batch: Batch;
  private readonly head: OutputHead;

  constructor(
    context: LoadContext,
    private readonly decoder: Decoder,
  ) {
    const { device } = context;
    this.device = device;
    this.cache = context.cache;
    this.directory = new PageDirectoryWriter(device);
    this.batch = { rows: 0, tokens: device.ints(), positions: device.ints(), directory: this.directory };
    this.head = new OutputHead(context, decoder);
  }

  async step(plan: StepPlan): Promise<StepResult> {
    for (const { blockId, sequenceId, index } of plan.cacheBlocks) {
      this.cache.cacheBlock(blockId, this.sequence(sequenceId).lists, index);
    }
    for (const id of plan.closeSequences) {
      this.sequence(id).lists.release();
      this.sequences.delete(id);
    }
    for (const opening of plan.openSequences) this.open(opening);
    for (const id of plan.evictBlocks) this.cache.evictBlock(id);
    const chunks = plan.chunks.length > 0 ? await this.compute(plan.chunks) : [];
    return { chunks, pool: this.cache.usage() };
  }

  private sequence(id: number): Sequence {
    const sequence = this.sequences.get(id);
    if (!sequence) throw new Error(`sequence ${id} is not open`);
    return sequence;
  }

  private open({ sequenceId, cachedBlockIds, cachedTokens, promptLength, sampling }: SequenceToOpen): void {
    if (!sampling || this.sequences.has(sequenceId)) throw new Error(`sequence ${sequenceId} cannot be opened`);
    const sampler = new SequenceSampler(sampling, promptLength);
    sampler.observe(cachedTokens);
    this.sequences.set(sequenceId, { position: cachedTokens.length, lists: this.cache.open(cachedBlockIds), sampler });
  }

  private async compute(chunks: readonly Chunk[]): Promise<ChunkResult[]> {
    const { batch, directory, head, device } = this;
    const { tokens, positions } = batch;
    batch.rows = chunks.reduce((rows, chunk) => rows + chunk.tokens.length, 0);
    tokens.reserve(batch.rows);
    positions.reserve(batch.rows);
    directory.begin(chunks.length, batch.rows);
    head.begin();

    let row = 0;
    for (const chunk of chunks) {
      const sequence = this.sequence(chunk.sequenceId);
      for (const token of chunk.tokens) {
        tokens.ints[row] = token;
        positions.ints[row++] = sequence.position++;
      }
      sequence.lists.extend(chunk.tokens.length);
      sequence.sampler.observe(chunk.tokens);
      directory.add(sequence.lists, chunk.tokens.length);
      head.add(chunk, row, sequence.sampler);
    }
    tokens.upload(batch.rows);
    positions.upload(batch.rows);
    directory.upload();

    this.decoder.forward(device.program, batch);
    head.record(device.program, batch.rows);
    await device.run();
    return head.results(chunks);
  }
}
