import { messageOf } from "../../common/errors.ts";
import { restartDelayMs } from "../../common/ranks/restarts.ts";
import type { JoinSettings } from "../../common/ranks/settings.ts";
import type { Hello } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { GroupSpec } from "../cluster/rank-group.ts";
import type { RankStream, Refusal } from "../cluster/worker-server.ts";
import type { Fleet } from "./cluster-engine.ts";
import type { Replica } from "./replica.ts";

/** Replicas whose ranks the coordinator starts, and starts again when they fail. */
export class LocalFleet implements Fleet {
  private isClosed = false;
  private hasStarted = false;

  constructor(
    readonly replicas: readonly Replica[],
    private readonly spec: GroupSpec,
    private readonly join: JoinSettings,
  ) {}

  start(): void {
    for (const replica of this.replicas) this.launch(replica);
  }

  startFailure(): string | undefined {
    this.hasStarted ||= this.replicas.every(({ state }) => state === "ready");
    return this.hasStarted ? undefined : this.replicas.find(({ state }) => state === "failed")?.status().reason;
  }

  onVacant(replica: Replica): void {
    const launch = () => {
      try {
        if (!this.isClosed) this.launch(replica);
      } catch (error) {
        // What killed the ranks, such as a lack of memory, may also keep new ones from being spawned.
        replica.fail(`its ranks could not be run: ${messageOf(error)}`);
      }
    };
    // The old ranks must give back their memory first.
    void replica.group?.stop().then(() => setTimeout(launch, restartDelayMs(replica.falseStarts)).unref());
  }

  refusalOf(hello: Hello): Refusal | undefined {
    const group = this.groupOf(hello);
    return group ? group.refusalOf(hello) : { reason: "its group has ended", lasts: true };
  }

  admit(hello: Hello, stream: RankStream): void {
    this.groupOf(hello)?.admit(hello, stream);
  }

  groupNames(): string[] {
    return this.replicas.map(({ name }) => name);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.all(this.replicas.map((replica) => replica.stop()));
  }

  private groupOf({ group }: Hello) {
    return this.replicas.find(({ name, isVacant }) => name === group && !isVacant)?.group;
  }

  private launch(replica: Replica): void {
    const { rankCount } = this.spec.assignment;
    const firstGpu = rankCount * this.replicas.indexOf(replica);
    const place = { group: replica.name, firstGpu, hostRanks: rankCount * this.replicas.length };
    replica.form({ ...this.spec, join: { ...this.join, ...place } });
  }
}
