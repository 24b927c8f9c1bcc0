// Spreads worker groups over several coordinators. Each worker decides alone, by a rule that makes a group's agree.
import { createHash } from "node:crypto";
import { lookup } from "node:dns/promises";
import { messageOf } from "../common/errors.ts";
import type { JoinSettings } from "../common/ranks/settings.ts";
import { knock, RefusedError } from "./coordinator-link.ts";

const SURVEY_DEADLINE_MS = 3000;

export interface Survey {
  /** host:port */
  address: string;
  groups: string[];
}

export type Resolve = (host: string) => Promise<{ address: string; family: number }[]>;

/**
 * A group stays where it is, unless another coordinator has two groups fewer and it is the last in its own's list. So one
 * group moves at a time, and only for a gain. A new group goes to the emptiest.
 */
export function chooseCoordinator(group: string, surveys: readonly Survey[]): string | undefined {
  const lotOf = ({ address }: Survey) => createHash("sha256").update(`${group} ${address}`).digest().readUInt32BE();
  const byLot = surveys.toSorted((one, other) => lotOf(one) - lotOf(other));
  const home = byLot.find(({ groups }) => groups.includes(group));
  const [emptiest] = byLot.toSorted((one, other) => one.groups.length - other.groups.length);
  if (!home) return emptiest?.address;
  const moves = home.groups.length >= emptiest.groups.length + 2 && home.groups.at(-1) === group;
  return (moves ? emptiest : home).address;
}

/**
 * Asks each address of the name in `settings.coordinator` for its groups. `misses` says why the others did not tell, and
 * `isRefused` that every one of them has turned this worker away for good.
 */
export async function surveyPool(
  settings: JoinSettings,
  localRanks: number,
  resolve: Resolve = (host) => lookup(host, { all: true }),
): Promise<{ surveys: Survey[]; misses: string[]; isRefused: boolean }> {
  const port = settings.coordinator.split(":").at(-1);
  const [surveys, misses]: [Survey[], string[]] = [[], []];
  const found = await resolve(settings.coordinatorName ?? "").catch((error) => {
    misses.push(messageOf(error));
    return [];
  });
  // A coordinator with an address of each family must count once.
  const family = Math.min(...found.map(({ family }) => family));
  const hosts = new Set(found.filter((entry) => entry.family === family).map(({ address }) => address));
  let refusals = 0;
  const ask = async (host: string) => {
    const address = family === 6 ? `[${host}]:${port}` : `${host}:${port}`;
    const place = { workerId: "", localRank: 0, localRanks };
    const outcome = await knock({ ...settings, coordinator: address }, place, {
      survey: true,
      deadlineMs: SURVEY_DEADLINE_MS,
    }).catch((error) => {
      if (error instanceof RefusedError) refusals++;
      return { absence: messageOf(error) };
    });
    if ("absence" in outcome) return void misses.push(outcome.absence);
    outcome.link.close();
    surveys.push({ address, groups: outcome.welcome.groups });
  };
  await Promise.all([...hosts].map(ask));
  return { surveys, misses, isRefused: refusals > 0 && refusals === hosts.size };
}
