import { createHash } from "node:crypto";
import type { Device } from "../../kernels/device.ts";
import type { Program } from "../../kernels/program.ts";
import type { View } from "../../kernels/view.ts";
import type { Group } from "../devices/group.ts";
import { type Check, EXACT_TOLERANCE, errorBetween, type Measures, measureBandwidth, verdict } from "./check.ts";
import { Random } from "./random.ts";
import type { Size } from "./trial.ts";

const ROWS = 3;
const WIDTHS = { ragged: 77, aligned: 4096, large: 350_003 };

interface CollectiveCase {
  operation: string;
  variant?: string;
  prepare(
    width: number,
    rankCount: number,
  ): {
    record(program: Program, values: View): void;
    /** What every rank must hold in a column, given what each held there. */
    combine(byRank: number[], column: number): number;
  };
}

export const COLLECTIVES: CollectiveCase[] = [
  {
    operation: "allReduce",
    variant: "sum",
    prepare: () => ({
      record: (program, values) => program.allReduce(ROWS, values),
      combine: (byRank) => byRank.reduce((sum, value) => Math.fround(sum + value)),
    }),
  },
  {
    operation: "allReduce",
    variant: "max",
    prepare: () => ({
      record: (program, values) => program.allReduce(ROWS, values, "max"),
      combine: (byRank) => Math.max(...byRank),
    }),
  },
  {
    operation: "broadcast",
    prepare: (_width, rankCount) => ({
      record: (program, values) => program.broadcast(ROWS, rankCount - 1, values),
      combine: (byRank) => byRank[rankCount - 1],
    }),
  },
  {
    operation: "allGather",
    prepare: (width, rankCount) => {
      // Each rank holds more columns than the one before.
      const startOf = (rank: number) => Math.floor(width * (rank / rankCount) ** 2);
      const ranges = Array.from({ length: rankCount }, (_, rank) => ({
        start: startOf(rank),
        count: startOf(rank + 1) - startOf(rank),
      }));
      return {
        record: (program, values) => program.allGather(ROWS, ranges, values),
        combine: (byRank, column) => byRank[ranges.findIndex(({ start, count }) => column < start + count)],
      };
    },
  },
];

async function measure({ prepare }: CollectiveCase, device: Device, group: Group, sizes: Size[]): Promise<Measures> {
  const found: Measures = {};
  for (const size of sizes) {
    const width = WIDTHS[size];
    const { record, combine } = prepare(width, group.rankCount);
    const randoms = Array.from({ length: group.rankCount }, (_, rank) => new Random(rank));
    const [held, expected] = [new Float32Array(ROWS * width), new Float32Array(ROWS * width)];
    for (let index = 0; index < held.length; index++) {
      const byRank = randoms.map((random) => Math.fround(random.value()));
      held[index] = byRank[group.rank];
      expected[index] = combine(byRank, index % width);
    }
    const values = device.floats(ROWS, width);
    device.write(values, held);
    record(device.program, values);
    await device.run();
    device.read(values, held);
    found.error = Math.max(found.error ?? 0, errorBetween([held], [expected]));
    const digest = createHash("sha256").update(held).digest();
    if ((await group.exchange(digest)).some((other) => !digest.equals(other))) {
      found.failure = "gave the ranks different bits";
    }
    // A rank that is alone moves nothing.
    if (size === "large" && group.rankCount > 1) {
      found.bytes_per_second = await measureBandwidth(device, held.byteLength, (program) => record(program, values));
    }
  }
  return found;
}

/** Every rank of the group calls this at once. Throws if they lose one another. */
export async function checkCollectives(
  device: Device,
  group: Group,
  sizes: Size[],
  label: Pick<Check, "variant" | "mode">,
): Promise<Check[]> {
  const checks: Check[] = [];
  for (const subject of COLLECTIVES) {
    const found = await measure(subject, device, group, sizes);
    const variant = [subject.variant, label.variant].filter(Boolean).join(", ");
    checks.push(
      verdict({ operation: subject.operation, variant, mode: label.mode, tolerance: EXACT_TOLERANCE }, found),
    );
  }
  return checks;
}
