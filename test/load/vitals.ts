// What a server's processes hold, read from /proc.
import { readFile } from "node:fs/promises";
import { readReplicas } from "../../cli/bench/cluster.ts";
import { residentBytes } from "../../cli/bench/process-memory.ts";

export interface Vitals {
  /** Resident bytes, by the name of each process. */
  memory: Record<string, number>;
  connections: number;
}

const ESTABLISHED = "01";

/** The server's ends of the open connections to these ports. */
async function countConnections(ports: number[]): Promise<number> {
  const tables = ["tcp", "tcp6"].map((name) => readFile(`/proc/net/${name}`, "utf8").catch(() => ""));
  const sockets = (await Promise.all(tables))
    .flatMap((table) => table.split("\n"))
    .map((line) => line.trim().split(/\s+/));
  const portOf = (address: string) => Number.parseInt(address.split(":")[1], 16);
  return sockets.filter(([, local, , state]) => state === ESTABLISHED && ports.includes(portOf(local))).length;
}

export async function readVitals(pid: number, { http, grpc }: { http: string; grpc: string }): Promise<Vitals> {
  const ranks = (await readReplicas(http)).flatMap((replica, index) =>
    replica.ranks.map((rank) => ({ name: `replica ${index} rank ${rank.rank}`, pid: rank.pid })),
  );
  const memory: Vitals["memory"] = {};
  for (const each of [{ name: "coordinator", pid }, ...ranks]) {
    memory[each.name] = (await residentBytes(each.pid, "now")) ?? Number.NaN;
  }
  const ports = [http, grpc].map((address) => Number(address.split(":").at(-1)));
  return { memory, connections: await countConnections(ports) };
}
