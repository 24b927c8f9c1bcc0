import fc from "fast-check";
import { expect, test } from "vitest";
import { chooseCoordinator } from "../../worker/coordinator-pool.ts";

test("from any start, groups settle with no coordinator two ahead of another, and each move is a gain", () => {
  const anyStart = fc.array(fc.nat(3), { minLength: 1, maxLength: 9 });
  const property = fc.property(fc.integer({ min: 1, max: 4 }), anyStart, (count, start) => {
    const addresses = Array.from({ length: count }, (_, index) => `host-${index}:1`);
    const homes = new Map(start.map((home, index) => [`group-${index}`, addresses[home % count]]));
    const survey = () =>
      addresses.map((address) => ({
        address,
        groups: [...homes.keys()].filter((group) => homes.get(group) === address),
      }));
    const unevenness = () => survey().reduce((sum, { groups }) => sum + groups.length ** 2, 0);
    const nextMover = () => [...homes].find(([group, home]) => chooseCoordinator(group, survey()) !== home)?.[0];
    for (let mover = nextMover(); mover; mover = nextMover()) {
      const before = unevenness();
      homes.delete(mover);
      homes.set(mover, chooseCoordinator(mover, survey()));
      expect(unevenness()).toBeLessThan(before);
    }
    const sizes = survey().map(({ groups }) => groups.length);
    expect(Math.max(...sizes) - Math.min(...sizes)).toBeLessThanOrEqual(1);
  });
  fc.assert(property, { seed: 11 });
});

test("the workers of a group agree, whatever order the answers came in, even if they have split", () => {
  for (const groups of [[], ["g"]]) {
    const surveys = ["a:1", "b:1", "c:1"].map((address) => ({ address, groups }));
    expect(chooseCoordinator("g", surveys.toReversed())).toBe(chooseCoordinator("g", surveys));
  }
  expect(chooseCoordinator("g", [])).toBeUndefined();
});
