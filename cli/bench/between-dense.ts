import { interleave } from "./interleave.ts";

/** A dense run may take as long as several sparse ones. */
const RUNS_PER_DENSE = 4;

export interface Bracketed {
  /** The mean of the dense runs before and after. */
  denseSeconds: number;
}

/** Gives each contestant `runs` turns, with a dense run at both ends and after every few turns. */
export async function betweenDense<Contestant, Run>(
  contestants: Contestant[],
  runs: number,
  measure: (contestant: Contestant) => Promise<Run>,
  timeDense: () => Promise<number>,
): Promise<{ denseSeconds: number[]; runs: (Run & Bracketed)[][] }> {
  const dense: number[] = [];
  const entries = contestants.map(() => ({ runs: [] as { run: Run; after: number }[] }));
  let turn = 0;
  await interleave(entries, runs, async (index) => {
    if (turn++ % RUNS_PER_DENSE === 0) dense.push(await timeDense());
    return { run: await measure(contestants[index]), after: dense.length };
  });
  dense.push(await timeDense());
  return {
    denseSeconds: dense,
    runs: entries.map(({ runs }) =>
      runs.map(({ run, after }) => ({ ...run, denseSeconds: (dense[after - 1] + dense[after]) / 2 })),
    ),
  };
}
