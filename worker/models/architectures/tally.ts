import type { Shard } from "../../../common/model/shard-plan.ts";
import type { Device } from "../../../kernels/device.ts";
import type { View } from "../../../kernels/view.ts";
import type { KvReport } from "../../../proto/generated/headshard/worker/v1/worker.ts";
import type { Batch, Run } from "../context.ts";
import type { Workspace } from "../workspace.ts";

type Counts = Required<Pick<KvReport, "entriesRead" | "valueRows" | "skippedValueRows">>;

/** The rows of a run together read so many entries of one head, if the one at position p reads `readsAt(p)`. */
function sumOverRows({ position, rows }: Run, readsAt: (position: number) => number): number {
  let sum = 0;
  for (let row = 0; row < rows; row++) sum += readsAt(position + row);
  return sum;
}

/** Counts what each run of a step reads, over all the layers. */
export class Tally {
  private counts: Counts[] = [];
  private readonly counters = new Map<keyof Counts, View>();
  private readonly values: Float32Array;

  constructor(
    private readonly device: Device,
    private readonly workspace: Workspace,
    private readonly shard: Shard,
  ) {
    this.values = new Float32Array(workspace.rows * shard.cacheHeads.count);
  }

  /** For what only the device knows: operations add to a column for each row and cache head. Ask while loading. */
  counter(name: keyof Counts): View {
    const { flat, heads } = this.workspace.heads(name, this.shard.cacheHeads.count, 1);
    this.counters.set(name, flat);
    return heads;
  }

  begin({ rows, runs }: Batch): void {
    this.counts = runs.map(() => ({ entriesRead: 0, valueRows: 0, skippedValueRows: 0 }));
    for (const counter of this.counters.values())
      this.device.program.copy(rows, this.workspace.zeros(counter.width), counter);
  }

  /** `amountAt` is for one cache head and the row at that position. */
  add(name: keyof Counts, { runs }: Batch, amountAt: (position: number, run: Run) => number): void {
    for (const [place, run] of runs.entries()) {
      this.addTo(place, name, this.shard.cacheHeads.count * sumOverRows(run, (position) => amountAt(position, run)));
    }
  }

  /** Once the step has run. */
  end({ rows, runs }: Batch): void {
    for (const [name, counter] of this.counters) {
      const { width } = counter;
      this.device.read(counter, this.values.subarray(0, rows * width));
      for (const [place, run] of runs.entries()) {
        const own = this.values.subarray(run.firstRow * width, (run.firstRow + run.rows) * width);
        this.addTo(
          place,
          name,
          own.reduce((sum, value) => sum + value, 0),
        );
      }
    }
  }

  of(place: number): Counts {
    return this.counts[place];
  }

  /** Every query head of a group reads an entry, but a value is loaded once for all of them. */
  private addTo(place: number, name: keyof Counts, amount: number): void {
    const { queryHeads, cacheHeads } = this.shard;
    this.counts[place][name] += name === "entriesRead" ? (amount * queryHeads.count) / cacheHeads.count : amount;
  }
}
