/** Takes turns, starting one place later in each round, so that a slow minute hits every contestant alike. */
export async function interleave<Run>(
  entries: { runs: Run[] }[],
  runs: number,
  measure: (index: number) => Promise<Run>,
): Promise<void> {
  for (let run = 0; run < runs; run++) {
    for (let turn = 0; turn < entries.length; turn++) {
      const index = (run + turn) % entries.length;
      entries[index].runs.push(await measure(index));
    }
  }
}
