// Changes of coordinates that leave a layer's function as it is. They make an error's size say what it costs, and bring
// heads that were trained apart into line, so that mixing them loses less.
import type { Arithmetic } from "./arithmetic.ts";
import { type Basis, basisOfMetric, flooredRoots, nearestOrthogonal } from "./decompositions.ts";
import { Dense, inGroups } from "./dense.ts";
import { cacheHeadOf, type Heads, type PairFactors, turnPairs } from "./heads.ts";
import type { Moments } from "./moments.ts";

/** Each head in turn is fitted to the others that have had a turn, this many times over. */
const SWEEPS = 3;

/** For each head, the angle by which one of its pairs leads the others'. `moment` covers all the heads' channels. */
function phasesOf(moment: Dense, headSize: number, pair: number): number[] {
  const phases = new Array<number>(moment.rows / headSize).fill(0);
  const channels = (head: number) => [head * headSize + pair, head * headSize + pair + headSize / 2];
  for (let step = 0; step < SWEEPS * phases.length; step++) {
    const head = step % phases.length;
    const [x, y] = channels(head);
    let [real, imaginary] = [0, 0];
    for (const [other, phase] of phases.entries()) {
      if (other === head || other > step) continue;
      const [otherX, otherY] = channels(other);
      const along = moment.at(x, otherX) + moment.at(y, otherY);
      const across = moment.at(y, otherX) - moment.at(x, otherY);
      real += along * Math.cos(phase) - across * Math.sin(phase);
      imaginary += along * Math.sin(phase) + across * Math.cos(phase);
    }
    phases[head] = Math.atan2(imaginary, real);
  }
  return phases;
}

function turnHeads(heads: Heads, keyFactors: PairFactors[], queryFactors: PairFactors[]): Heads {
  return {
    ...heads,
    keys: heads.keys.map((key, head) => turnPairs(key, keyFactors[head])),
    queries: heads.queries.map((query, head) => turnPairs(query, queryFactors[cacheHeadOf(heads, head)])),
  };
}

/** Moves the typical length of each query pair over to the key pair that it meets. */
async function balanceKeys(heads: Heads, moments: Moments): Promise<Heads> {
  const pairs = heads.attention.headSize / 2;
  const squares = inGroups(await moments.ofEach(heads.queries), heads.keys.length).flatMap((group) => {
    const moment = Dense.sum(group);
    return Array.from({ length: pairs }, (_, pair) => moment.at(pair, pair) + moment.at(pair + pairs, pair + pairs));
  });
  const lengths = flooredRoots(squares);
  const typical = lengths.reduce((sum, length) => sum + length) / lengths.length;
  const factors = (power: number) =>
    inGroups(lengths, heads.keys.length).map((own): PairFactors => own.map((one) => [(one / typical) ** power, 0]));
  return turnHeads(heads, factors(1), factors(-1));
}

/** Balances the keys, and brings those within each of `groups` into phase. */
export async function alignKeys(original: Heads, moments: Moments, groups: number): Promise<Heads> {
  const heads = await balanceKeys(original, moments);
  const { headSize, rope } = heads.attention;
  const keyMoments = await moments.ofEach(inGroups(heads.keys, groups).map(Dense.stack));
  const factors = keyMoments.flatMap((moment) => {
    const byPair = rope.frequencies[0].map((_, pair) => phasesOf(moment, headSize, pair));
    return byPair[0].map((_, head): PairFactors => byPair.map((of) => [Math.cos(of[head]), -Math.sin(of[head])]));
  });
  return turnHeads(heads, factors, factors);
}

/** For each query head, the matrix M by which an error e in its value becomes eᵀ M e in the layer's output. */
export function outputMetrics(arithmetic: Arithmetic, { outputs }: Heads): Promise<Dense[]> {
  return Promise.all(outputs.map((output) => arithmetic.dots(output, output)));
}

async function rebaseValues(arithmetic: Arithmetic, heads: Heads, bases: Basis[]): Promise<Heads> {
  const { values, outputs } = heads;
  return {
    ...heads,
    values: await Promise.all(values.map((value, head) => arithmetic.multiply(bases[head].into, value))),
    outputs: await Promise.all(
      outputs.map((output, head) => arithmetic.multiply(bases[cacheHeadOf(heads, head)].back, output)),
    ),
  };
}

/** Weighs the values by the output projection, and rotates each head towards the rest: a Procrustes fit. */
export async function alignValues(original: Heads, moments: Moments): Promise<Heads> {
  const { arithmetic } = moments;
  const count = original.values.length;
  const size = original.attention.headSize;
  const metrics = inGroups(await outputMetrics(arithmetic, original), count).map((group) => Dense.sum(group));
  const heads = await rebaseValues(arithmetic, original, metrics.map(basisOfMetric));

  const momentRows = (await moments.ofAll(heads.values)).split(count);
  const rotations = heads.values.map(() => Dense.identity(size));
  for (let step = 1; step < SWEEPS * count; step++) {
    const head = step % count;
    const others = rotations.map((rotation, other) =>
      other === head || other > step ? new Dense(size, size) : rotation.transposed(),
    );
    rotations[head] = nearestOrthogonal(await arithmetic.multiply(momentRows[head], Dense.stack(others))).transposed();
  }
  const bases = rotations.map((rotation) => ({ into: rotation, back: rotation }));
  return rebaseValues(arithmetic, heads, bases);
}
