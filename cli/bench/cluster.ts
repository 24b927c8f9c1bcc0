/** The part of `/v1/cluster` that the benchmarks read. */
export interface Replica {
  state: string;
  failures: number;
  running: number;
  waiting: number;
  preemptions: number;
  ranks: {
    rank: number;
    pid: number;
    device_name: string;
    weight_bytes: number;
    pool_bytes: number;
    pages: { free: number; held: number; cached: number };
  }[];
}

export async function readReplicas(address: string): Promise<Replica[]> {
  return ((await (await fetch(`${address}/v1/cluster`)).json()) as { replicas: Replica[] }).replicas;
}

export const readReplica = async (address: string): Promise<Replica> => (await readReplicas(address))[0];
