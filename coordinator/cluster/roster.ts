import { type DeviceKind, GLOO_REMEDY } from "../../common/ranks/settings.ts";
import type { Hello } from "../../proto/generated/headshard/worker/v1/worker.ts";

import type { Refusal } from "./worker-server.ts";

export interface Requirements {
  assignment: { rankCount: number };
  version: string;
  modelFingerprint: string;
  /** The devices that the group may use, best first. */
  devices: DeviceKind[];
}

const ranks = (count: number) => `${count} ${count === 1 ? "rank" : "ranks"}`;

const canUse = (hello: Hello, device: DeviceKind, rankCount: number) =>
  hello.devices.includes(device) && (device !== "cpu" || hello.hasGloo || hello.localRanks === rankCount);

function deviceMismatchOf(hello: Hello, devices: DeviceKind[], rankCount: number): string | undefined {
  if (devices.some((device) => canUse(hello, device, rankCount))) return undefined;
  if (devices.includes("cpu") && hello.devices.includes("cpu")) return GLOO_REMEDY;
  return `it can compute on ${hello.devices.join(" or ")}, but the group uses ${devices.join(" or ")}`;
}

/** Why a rank fits no group of this coordinator, if so. */
export function mismatchOf(
  hello: Hello,
  { version, modelFingerprint, devices, assignment }: Requirements,
): string | undefined {
  const { rankCount } = assignment;
  if (hello.version !== version) return `it runs Headshard ${hello.version}, but the coordinator runs ${version}`;
  if (hello.modelFingerprint !== modelFingerprint) {
    return `its model (fingerprint ${hello.modelFingerprint}) is not the coordinator's (${modelFingerprint})`;
  }
  if (hello.localRanks > rankCount) return `it brings ${ranks(hello.localRanks)}, but a group has ${rankCount}`;

  return deviceMismatchOf(hello, devices, rankCount);
}

/** Who has joined a group. The ranks of one worker are admitted together, and are numbered one after another. */
export class Roster<Member extends { hello: Hello }> {
  /** By worker id, in the order of arrival. The first rank to arrive takes the places of all. */
  private readonly workers = new Map<string, { hello: Hello; places: (Member | undefined)[] }>();

  constructor(private readonly wanted: Requirements) {}

  /** In the order of their ranks, once the group is whole. */
  get members(): Member[] {
    return [...this.workers.values()].flatMap(({ places }) => places.filter((member) => member !== undefined));
  }

  get isWhole(): boolean {
    return this.members.length === this.rankCount;
  }

  /** The devices that every worker so far can use, best first. */
  get devices(): DeviceKind[] {
    return this.wanted.devices.filter((device) =>
      [...this.workers.values()].every(({ hello }) => canUse(hello, device, this.rankCount)),
    );
  }

  hasWorker(workerId: string): boolean {
    return this.workers.has(workerId);
  }

  /** For a rank with no mismatch. A lack of room may pass, since those who have the places may be found dead. */
  refusalOf(hello: Hello): Refusal | undefined {
    const { rankCount } = this;
    const places = this.workers.get(hello.workerId)?.places;
    if (hello.localRank >= (places?.length ?? hello.localRanks) || places?.[hello.localRank]) {
      return { reason: `its local rank ${hello.localRank} is not awaited`, lasts: true };
    }
    if (places) return undefined;
    const room = [...this.workers.values()].reduce((left, worker) => left - worker.places.length, rankCount);
    if (room === 0) return { reason: `the group already has its ${ranks(rankCount)}`, lasts: false };
    if (hello.localRanks > room) {
      return {
        reason: `it brings ${ranks(hello.localRanks)}, but the group of ${rankCount} has room for ${room}`,
        lasts: false,
      };
    }
    const reason = deviceMismatchOf(hello, this.devices, rankCount);
    return reason ? { reason, lasts: true } : undefined;
  }

  add(member: Member): void {
    const { hello } = member;
    const worker = this.workers.get(hello.workerId) ?? { hello, places: Array(hello.localRanks).fill(undefined) };
    worker.places[hello.localRank] = member;
    this.workers.set(hello.workerId, worker);
  }

  /** Frees the places of a worker, and returns those who had them. */
  removeWorker(workerId: string): Member[] {
    const places = this.workers.get(workerId)?.places ?? [];
    this.workers.delete(workerId);
    return places.filter((member) => member !== undefined);
  }

  private get rankCount(): number {
    return this.wanted.assignment.rankCount;
  }
}
