import { cacheGroups } from "../common/model/cache-layout.ts";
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
import type { SequenceCache } from "./kv/sequence-cache.ts";
import type { Batch, LoadContext } from "./models/context.ts";
import type { Decoder } from "./models/decoder.ts";
import { OutputHead } from "./sampling/output-head.ts";
import { SequenceSampler } from "./sampling/sequence-sampler.ts";

interface Sequence {
  cache: SequenceCache;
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
    this.directory = new PageDirectoryWriter(
      device,
      cacheGroups(context.config).map(({ window }) => window),
      context.shard.tokenSplit,
    );
    this.batch = { rows: 0, chunks: [], tokens: device.ints(), positions: device.ints(), directory: this.directory };
    this.head = new OutputHead(context, decoder);
  }

  async step(plan: StepPlan): Promise<StepResult> {
    for (const { blockId, sequenceId, group, index } of plan.cacheBlocks) {
      this.cache.cacheBlock(blockId, this.sequence(sequenceId).cache, group, index);
    }
    for (const { sequenceId, group, beforeIndex } of plan.releaseBlocks) {
      this.sequence(sequenceId).cache.groups[group].releaseBefore(beforeIndex);
    }
    for (const id of plan.closeSequences) {
      this.sequence(id).cache.release();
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

  private open({ sequenceId, cachedBlocks, cachedTokens, promptLength, sampling }: SequenceToOpen): void {
    if (!sampling || this.sequences.has(sequenceId)) throw new Error(`sequence ${sequenceId} cannot be opened`);
    const sampler = new SequenceSampler(sampling, promptLength);
    for (const token of cachedTokens) sampler.observe(token);
    this.sequences.set(sequenceId, { cache: this.cache.open(cachedBlocks, cachedTokens.length), sampler });
  }

  private async compute(chunks: readonly Chunk[]): Promise<ChunkResult[]> {
    const { batch, directory, head, device } = this;
    const { tokens, positions } = batch;
    batch.chunks = chunks;
    batch.rows = chunks.reduce((rows, chunk) => rows + chunk.tokens.length, 0);
    tokens.reserve(batch.rows);
    positions.reserve(batch.rows);
    directory.begin(chunks.length, batch.rows);
    head.begin();

    // Every sequence gives back before any takes, so that the pool is never short in between.
    for (const { sequenceId, position } of chunks) {
      const { cache } = this.sequence(sequenceId);
      if (position > cache.position) throw new Error(`sequence ${sequenceId} has not reached position ${position}`);
      cache.moveTo(position);
    }
    let row = 0;
    for (const chunk of chunks) {
      const { cache, sampler } = this.sequence(chunk.sequenceId);
      let { position } = chunk;
      for (const token of chunk.tokens) {
        tokens.ints[row] = token;
        positions.ints[row++] = position++;
      }
      cache.moveTo(position);
      directory.add(cache, chunk.tokens.length);
      head.add(chunk, row, sampler);
    }

    this.decoder.forward(device.program, batch);
    head.record(device.program, batch.rows);
    tokens.upload(batch.rows);
    positions.upload(batch.rows);
    directory.upload();
    await device.run();
    return head.results(chunks);
  }
}
