import fc from "fast-check";
import { expect, test } from "vitest";
import { Roster } from "../../coordinator/cluster/roster.ts";
import type { Hello } from "../../proto/generated/headshard/worker/v1/worker.ts";

const IDENTITY = { version: "1", modelFingerprint: "f" };
const rosterOf = (rankCount: number) =>
  new Roster({ ...IDENTITY, assignment: { rankCount }, devices: ["cuda", "cpu"] });
const hello = (workerId: string, fields: Partial<Hello> = {}) =>
  ({ ...IDENTITY, workerId, localRank: 0, localRanks: 1, devices: ["cpu"], hasGloo: true, ...fields }) as Hello;

test("the group takes the best device that every worker can use", () => {
  const roster = rosterOf(3);
  roster.add({ hello: hello("a", { devices: ["cuda", "cpu"] }) });
  expect(roster.devices).toEqual(["cuda", "cpu"]);
  roster.add({ hello: hello("b") });
  expect(roster.devices).toEqual(["cpu"]);
  expect(roster.refusalOf(hello("c", { devices: ["cuda"] }))?.reason).toBe(
    "it can compute on cuda, but the group uses cpu",
  );
  roster.removeWorker("b");
  expect(roster.refusalOf(hello("c", { devices: ["cuda"] }))).toBeUndefined();
});

test("only CPU ranks that are part of a group need Gloo", () => {
  const roster = rosterOf(2);
  expect(roster.refusalOf(hello("a", { hasGloo: false }))?.reason).toContain("apt-get install libgloo-dev");
  expect(roster.refusalOf(hello("a", { hasGloo: false, localRanks: 2 }))).toBeUndefined();
  expect(roster.refusalOf(hello("a", { hasGloo: false, devices: ["cuda"] }))).toBeUndefined();
});

test("in any order of arrival, a worker is admitted whole or not at all, and its ranks are neighbours", () => {
  const arrivals = fc.array(fc.integer({ min: 1, max: 4 }), { maxLength: 6 }).chain((sizes) => {
    const hellos = sizes.flatMap((localRanks, id) =>
      Array.from({ length: localRanks }, (_, localRank) => hello(`${id}`, { localRank, localRanks })),
    );
    return fc.shuffledSubarray([...hellos, ...hellos], { minLength: 2 * hellos.length });
  });
  const property = fc.property(fc.integer({ min: 1, max: 8 }), arrivals, (rankCount, hellos) => {
    const roster = rosterOf(rankCount);
    for (const hello of hellos) if (!roster.refusalOf(hello)) roster.add({ hello });
    const members = roster.members.map(({ hello }) => hello);
    expect(members.length).toBeLessThanOrEqual(rankCount);
    expect(new Set(members).size).toBe(members.length);
    for (const [rank, { workerId, localRank, localRanks }] of members.entries()) {
      const own = members.slice(rank - localRank, rank - localRank + localRanks);
      expect(own.map((other) => other.workerId)).toEqual(Array(localRanks).fill(workerId));
    }
  });
  fc.assert(property, { seed: 4 });
});
