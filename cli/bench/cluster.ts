/** The part of `/v1/cluster` that the benchmarks read. */
export interface Replica {
  running: number;
  preemptions: number;
  ranks: {
    rank: number;
    pid: number;
    weight_bytes: number;
    pool_bytes: number;
    pages: { free: number; held: number; cached: number };
  }[];
}

export async function readReplica(address: string): Promise<Replica> {
  const { replicas } = (await (await fetch(`${address}/v1/cluster`)).json()) as { replicas: Replica[] };
  return replicas[0];
}
