import { cacheGroups } from "../common/model/cache-layout.ts";
import type { Device } from "../kernels/device.ts";
import type {
  Chunk,
  ChunkResult,
  KvReport,
  SequenceToOpen,
  StepPlan,
  StepResult,
} from "../proto/generated/headshard/worker/v1/worker.ts";
import { ForkCopier } from "./kv/forks.ts";
import type { KvCache } from "./kv/kv-cache.ts";
import { PageDirectoryWriter } from "./kv/page-directory.ts";
import type { SequenceCache } from "./kv/sequence-cache.ts";
import type { Fault } from "./kv/tiers/pager.ts";
import type { Tally } from "./models/architectures/tally.ts";
import type { Batch, LoadContext, Segment } from "./models/context.ts";
import type { Decoder } from "./models/decoder.ts";
import { Policies } from "./policies/policies.ts";
import type { PolicyTools } from "./policies/shared/selector.ts";
import { type ChosenPolicies, SequencePolicy } from "./policies/shared/sequence-policy.ts";
import { OutputHead } from "./sampling/output-head.ts";
import { SequenceSampler } from "./sampling/sequence-sampler.ts";

interface Sequence {
  cache: SequenceCache;
  sampler: SequenceSampler;
  policy?: SequencePolicy;
}

/** Carries out step plans. It decides nothing, so all ranks stay in step. */
export class Rank {
  private readonly sequences = new Map<number, Sequence>();
  private readonly device: Device;
  private readonly cache: KvCache;
  private readonly directory: PageDirectoryWriter;
  private readonly batch: Batch;
  private readonly head: OutputHead;
  private readonly policies: Policies;
  private readonly forks: ForkCopier;
  private readonly tally?: Tally;

  constructor(
    context: LoadContext,
    private readonly decoder: Decoder,
  ) {
    const { device } = context;
    this.device = device;
    this.cache = context.cache;
    const windows = cacheGroups(context.config).map(({ window }) => window);
    this.directory = new PageDirectoryWriter(device, windows, context.shard.tokenSplit);
    const positions = windows.map(() => device.ints());
    const stateRuns = { words: this.directory.words, offset: 0, count: 0, slots: this.cache.slots.count };
    this.batch = {
      rows: 0,
      segments: [],
      runs: [],
      stateRuns,
      tokens: device.ints(),
      positions,
      directory: this.directory,
    };
    this.tally = context.tally;
    this.policies = new Policies(context, this.directory);
    this.head = new OutputHead(context, decoder);
    this.forks = new ForkCopier(device, this.cache.streams.flat());
  }

  async step(plan: StepPlan): Promise<StepResult> {
    this.cache.pager?.beginStep();
    this.keepBlocks(plan);
    if (this.cache.pager) await this.cache.publish();
    this.applyChanges(plan);
    const forks = plan.openSequences.flatMap(({ sequenceId, fork }) =>
      fork ? { parent: this.sequence(fork.parentId).cache, child: this.sequence(sequenceId).cache } : [],
    );
    if (forks.length > 0) await this.forks.copy(forks);

    const reports: KvReport[] = [];
    const started = performance.now();
    for (const act of plan.acts) {
      const { policy } = this.sequence(act.sequenceId);
      if (!policy) throw new Error(`sequence ${act.sequenceId} has no policy`);
      reports.push(await policy.act(act));
      this.cache.dropFreed();
    }
    let busy = plan.acts.length > 0;
    for (const chunk of plan.chunks) {
      const preparing = this.sequence(chunk.sequenceId).policy?.prepare(chunk);
      busy ||= preparing !== undefined;
      if (preparing) await preparing;
    }
    const actSeconds = busy ? (performance.now() - started) / 1000 : 0;
    const chunks = plan.chunks.length > 0 ? await this.compute(plan.chunks) : [];
    for (const [place, { sequenceId }] of plan.chunks.entries()) {
      const { policy, cache } = this.sequence(sequenceId);
      if (policy) reports.push(policy.report(sequenceId));
      else if (this.tally) reports.push({ sequenceId, ...this.cache.heldBy(cache), ...this.tally.of(place), kept: [] });
    }
    const withFault = (fault: Fault) =>
      [...plan.acts, ...plan.chunks]
        .map(({ sequenceId }) => sequenceId)
        .filter((id) => this.cache.pager?.faults.get(this.sequence(id).cache) === fault);
    const faults = { lostSequences: withFault("lost"), crowdedSequences: withFault("no room") };
    return { chunks, reports, actSeconds, ...faults, pool: this.cache.usage() };
  }

  /** Gives an open sequence policies that no request can name, as calibration needs. */
  attach(sequenceId: number, choose: (tools: PolicyTools) => ChosenPolicies): SequencePolicy {
    const sequence = this.sequence(sequenceId);
    const { tools } = this.policies;
    sequence.policy = new SequencePolicy(tools, choose(tools), sequence.cache);
    return sequence.policy;
  }

  private keepBlocks({ cacheBlocks, republishBlocks }: StepPlan): void {
    for (const { blockId, sequenceId, group, index, hash } of cacheBlocks) {
      this.cache.cacheBlock(blockId, this.sequence(sequenceId).cache, group, index, hash);
    }
    for (const { blockId, hash } of republishBlocks) this.cache.offer(blockId, hash, true);
  }

  private applyChanges(plan: StepPlan): void {
    for (const { sequenceId, group, beforeIndex } of plan.releaseBlocks) {
      this.sequence(sequenceId).cache.groups[group].releaseBefore(beforeIndex);
    }
    for (const id of plan.closeSequences) {
      const { cache, policy } = this.sequence(id);
      cache.release();
      this.cache.slots.release(cache);
      policy?.release();
      this.sequences.delete(id);
    }
    for (const opening of plan.openSequences) this.open(opening);
    for (const id of plan.evictBlocks) this.cache.evictBlock(id);
    const forked = new Set(plan.openSequences.filter(({ fork }) => fork).map(({ sequenceId }) => sequenceId));
    // Every sequence gives back before any takes, so that the pool is never short in between.
    for (const { sequenceId, position } of [...plan.pauses, ...plan.acts, ...plan.chunks]) {
      if (forked.has(sequenceId)) continue;
      const { cache } = this.sequence(sequenceId);
      if (position > cache.position) throw new Error(`sequence ${sequenceId} has not reached position ${position}`);
      cache.moveTo(position);
    }
    this.cache.dropFreed();
    for (const { sequenceId, cachedBlocks } of plan.openSequences)
      this.cache.adoptRemoteBlocks(this.sequence(sequenceId).cache, cachedBlocks);
  }

  private sequence(id: number): Sequence {
    const sequence = this.sequences.get(id);
    if (!sequence) throw new Error(`sequence ${id} is not open`);
    return sequence;
  }

  private open(opening: SequenceToOpen): void {
    const { sequenceId, cachedBlocks, cachedTokens, promptLength, sampling } = opening;
    if (!sampling || this.sequences.has(sequenceId)) throw new Error(`sequence ${sequenceId} cannot be opened`);
    const sampler = new SequenceSampler(sampling, promptLength);
    for (const token of cachedTokens) sampler.observe(token);
    const cache = this.cache.open(cachedBlocks, cachedTokens.length);
    cache.promptLength = promptLength;
    this.cache.slots.assign(cache);
    this.sequences.set(sequenceId, {
      cache,
      sampler,
      policy: this.policies.open(opening, cache),
    });
  }

  private async compute(chunks: readonly Chunk[]): Promise<ChunkResult[]> {
    const { batch, directory, head, device } = this;
    const { tokens, positions } = batch;
    batch.rows = chunks.reduce((rows, chunk) => rows + chunk.tokens.length, 0);
    for (const buffer of [tokens, ...positions]) buffer.reserve(batch.rows);
    head.begin();

    let row = 0;
    const pieces = chunks.map((chunk) => {
      const { cache, sampler, policy } = this.sequence(chunk.sequenceId);
      const { position } = chunk;
      const rows = chunk.tokens.length;
      tokens.ints.set(chunk.tokens, row);
      for (const [group, { ints }] of positions.entries()) {
        const first = position + (group === 0 ? cache.renumbering : 0);
        for (let place = 0; place < rows; place++) ints[row + place] = first + place;
      }
      cache.moveTo(position + rows);
      const segments: Segment[] = policy?.segments(chunk, row) ?? [{ position, rows, plain: true }];
      row += rows;
      head.add(chunk, row, sampler);
      return { sequence: cache, segments, firstRow: row - rows, rows, position };
    });
    batch.segments = pieces.flatMap(({ segments }) => segments);
    directory.begin(batch.segments.length, batch.rows);
    for (const { sequence, segments } of pieces) {
      for (const { rows, position, gaps } of segments) directory.add(sequence, rows, position + rows, gaps);
    }
    batch.runs = pieces;
    if (this.cache.slots.count > 0) {
      const records = pieces.flatMap(({ firstRow, rows, position, sequence }) => [
        firstRow,
        rows,
        position,
        sequence.slot,
      ]);
      Object.assign(batch.stateRuns, { offset: directory.push(records), count: pieces.length });
    }
    this.tally?.begin(batch);

    this.decoder.forward(device.program, batch);
    head.record(device.program, batch.rows);
    for (const buffer of [tokens, ...positions]) buffer.upload(batch.rows);
    directory.upload();
    await device.run();
    this.tally?.end(batch);
    return head.results(chunks);
  }
}
