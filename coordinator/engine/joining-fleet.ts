import type { Hello } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { GroupSpec, RankGroup } from "../cluster/rank-group.ts";
import { mismatchOf } from "../cluster/roster.ts";
import type { RankStream, Refusal } from "../cluster/worker-server.ts";
import type { Fleet } from "./cluster-engine.ts";
import type { Replica } from "./replica.ts";

/** So that the cause of a failure can be read, though its workers never return. */
const VACANCY_SHOWN_MS = 600_000;

/** Replicas made of workers that dial in, and may come and go. At least one is always listed. */
export class JoiningFleet implements Fleet {
  replicas: Replica[] = [];
  /** Those whose workers named their group. */
  private readonly named = new WeakSet<Replica>();
  /** Ended groups that are listed only because their replica was the last. */
  private readonly overdue = new WeakSet<RankGroup>();
  /** Of the first worker. A request may move to any replica, so a deterministic server keeps to it. */
  private cpuForm?: string;
  private hasStarted = false;
  private isClosed = false;

  constructor(
    private readonly makeReplica: (name: string) => Replica,
    private readonly spec: GroupSpec,
    private readonly mostGroups: number,
  ) {}

  start(): void {
    this.add("0").form(this.spec);
  }

  startFailure(): string | undefined {
    this.hasStarted ||= this.replicas.some(({ capacity }) => capacity);
    if (this.hasStarted) return undefined;
    return this.replicas.find(({ isMisconfigured }) => isMisconfigured)?.status().reason;
  }

  onVacant(replica: Replica): void {
    const { group, state } = replica;
    const forget = () => {
      if (!group || replica.group !== group) return;
      this.overdue.add(group);
      this.forget(replica);
    };
    if (!this.isClosed) setTimeout(forget, state === "failed" ? VACANCY_SHOWN_MS : 0).unref();
  }

  refusalOf(hello: Hello): Refusal | undefined {
    if (this.isClosed) return { reason: "the coordinator is stopping", lasts: false };
    const mismatch = mismatchOf(hello, this.spec) ?? this.formMismatchOf(hello);
    if (mismatch) return { reason: mismatch, lasts: true };
    const replica = this.replicaFor(hello);
    if (replica && this.isManned(replica)) return replica.group?.refusalOf(hello);
    if (hello.survey || this.groupNames().length < this.mostGroups) return undefined;
    return { reason: `it has the ${this.mostGroups} groups that --data-parallel-size allows`, lasts: false };
  }

  admit(hello: Hello, stream: RankStream): void {
    this.cpuForm ??= hello.cpuForm;
    const replica = this.replicaFor(hello) ?? this.add(hello.group || this.freeNumber());
    if (hello.group) this.named.add(replica);
    const group = replica.group && !replica.isVacant ? replica.group : replica.form(this.spec);
    group.admit(hello, stream);
    const showsFailure = ({ state, group }: Replica) => state === "failed" && group && !this.overdue.has(group);
    for (const other of this.replicas) if (!showsFailure(other) && !this.isManned(other)) this.forget(other);
  }

  /** The last is the one to move to another coordinator, so those that do not serve come after those that do. */
  groupNames(): string[] {
    const manned = this.replicas.filter((replica) => this.isManned(replica));
    const namesOf = (serving: boolean) =>
      manned.filter(({ state }) => (state === "ready") === serving).map(({ name }) => name);
    return [...namesOf(true).sort(), ...namesOf(false).sort()];
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.all(this.replicas.map((replica) => replica.stop()));
  }

  private formMismatchOf({ survey, cpuForm }: Hello): string | undefined {
    if (!this.spec.assignment.deterministic || survey || cpuForm === (this.cpuForm ?? cpuForm)) return undefined;
    return `its CPU form is ${cpuForm}, but with --deterministic every worker needs the first one's, ${this.cpuForm}; HEADSHARD_CPU_FORM chooses it`;
  }

  private isManned({ isVacant, group }: Replica): boolean {
    return !isVacant && group?.isEmpty === false;
  }

  /** A worker with no name for its group fills the oldest such group that has room, or else starts one. */
  private replicaFor(hello: Hello): Replica | undefined {
    if (hello.survey) return undefined;
    if (hello.group) return this.replicas.find(({ name }) => name === hello.group);
    const nameless = this.replicas.filter((replica) => !this.named.has(replica));
    const manned = nameless.filter((replica) => this.isManned(replica));
    return (
      manned.find(({ group }) => group?.hasWorker(hello.workerId)) ??
      manned.find(({ group }) => !group?.refusalOf(hello)) ??
      nameless.find((replica) => !this.isManned(replica))
    );
  }

  private freeNumber(): string {
    let number = 0;
    while (this.replicas.some(({ name }) => name === `${number}`)) number++;
    return `${number}`;
  }

  private add(name: string): Replica {
    const replica = this.makeReplica(name);
    this.replicas = [...this.replicas, replica];
    return replica;
  }

  private forget(replica: Replica): void {
    if (this.replicas.length === 1) return;
    this.replicas = this.replicas.filter((other) => other !== replica);
    void replica.group?.stop();
  }
}
