// A latent can carry no rotation, so each key is parted into what stays rotated and a rest that does without.
import { alignKeys } from "./alignment.ts";
import { spectrumOf } from "./decompositions.ts";
import { Dense, inGroups } from "./dense.ts";
import { cacheHeadOf, type Heads, type PairFactors, turnPairs } from "./heads.ts";
import type { Moments } from "./moments.ts";

/** One pair of a rotary key: a unit mix of the same pair of the source heads that share that key. */
interface Component {
  pair: number;
  mix: number[];
}

/** Projections, with a bias column as in `Heads`. */
export interface PartedKeys {
  /** For each rotary key. */
  frequencies: number[][];
  rotaryKeys: Dense[];
  /** For each query head. */
  rotaryQueries: Dense[];
  unrotatedQueries: Dense[];
  /** For each source cache head. */
  unrotatedKeys: Dense[];
}

export interface RotaryChoice {
  /** How many rotary keys there are. Neighbouring source heads share one. */
  keys: number;
  size: number;
  /** The sequence length to do best at. */
  reach: number;
}

/** The mean turn of each pair between a query and its key, if attention falls off as 1 / distance. */
function meanTurns(frequencies: readonly number[], reach: number): PairFactors {
  return frequencies.map((frequency) => {
    let [real, imaginary, total] = [0, 0, 0];
    for (let distance = 0; distance < reach; distance++) {
      const weight = 1 / (distance + 1);
      real += Math.cos(frequency * distance) * weight;
      imaginary += Math.sin(frequency * distance) * weight;
      total += weight;
    }
    return [real / total, imaginary / total];
  });
}

/** The components whose logits would suffer most if `turns` stood in for their rotation. The keys are balanced. */
function strongestComponents(moment: Dense, turns: PairFactors, count: number): Component[] {
  const pairs = turns.length;
  const heads = moment.rows / (2 * pairs);
  const candidates = turns.flatMap(([real, imaginary], pair) => {
    const between = (first: number, second: number, channel: number) =>
      moment.at(first * 2 * pairs + channel, second * 2 * pairs + channel);
    const { values, vectors } = spectrumOf(
      Dense.of(heads, heads, (first, second) => between(first, second, pair) + between(first, second, pair + pairs)),
    );
    const missed = 1 - real ** 2 - imaginary ** 2;
    return values.map((value, index) => ({ pair, mix: [...vectors.rowRange(index, 1).values], loss: value * missed }));
  });
  const strongest = candidates.sort((first, second) => second.loss - first.loss).slice(0, count);
  return strongest.sort((first, second) => first.pair - second.pair);
}

/** `components` has a list for each rotary key. */
function partKeys(heads: Heads, components: Component[][], turns: PairFactors): PartedKeys {
  const { headSize, rope } = heads.attention;
  const pairs = headSize / 2;
  const sharing = heads.keys.length / components.length;
  const keyOf = (cacheHead: number) => Math.floor(cacheHead / sharing);
  const channelsOf = (chosen: number[]) => [...chosen, ...chosen.map((pair) => pair + pairs)];

  // The rows that a cache head gives to its rotary key, and their weights there.
  const shares = heads.keys.map((_, head) => {
    const own = components[keyOf(head)];
    const weights = own.map(({ mix }) => mix[head % sharing]);
    return { channels: channelsOf(own.map(({ pair }) => pair)), weights: [...weights, ...weights] };
  });
  const shareOf = (rows: Dense, head: number) => rows.pickRows(shares[head].channels).scaleRows(shares[head].weights);
  const rotaryKeys = inGroups(heads.keys.map(shareOf), components.length).map((group) => Dense.sum(group));

  // Heads that share a rotary key keep a rest in most pairs. Since all heads are of one width, they keep every pair.
  const leavesRest = sharing > 1 && components[0].length < sharing * pairs;
  const restChannels = components.map((own) =>
    channelsOf([...turns.keys()].filter((pair) => leavesRest || !own.some((component) => component.pair === pair))),
  );
  const restOf = (key: Dense, head: number) => {
    const rest = key.split(headSize);
    const { channels, weights } = shares[head];
    for (const [row, channel] of channels.entries()) {
      rest[channel] = Dense.sum([rest[channel], rotaryKeys[keyOf(head)].rowRange(row, 1)], [1, -weights[row]]);
    }
    return Dense.stack(rest).pickRows(restChannels[keyOf(head)]);
  };

  return {
    frequencies: components.map((own) => own.map(({ pair }) => rope.frequencies[0][pair])),
    rotaryKeys,
    rotaryQueries: heads.queries.map((query, head) => shareOf(query, cacheHeadOf(heads, head))),
    unrotatedQueries: heads.queries.map((query, head) =>
      turnPairs(query, turns).pickRows(restChannels[keyOf(cacheHeadOf(heads, head))]),
    ),
    unrotatedKeys: heads.keys.map(restOf),
  };
}

/** Keeps every pair of every head rotated, in `keys` rotary keys. */
export function wholeRotaryKeys(heads: Heads, keys: number): PartedKeys {
  const [frequencies] = heads.attention.rope.frequencies;
  const components = inGroups(heads.keys, keys).map((group) =>
    group.flatMap((_, head) =>
      frequencies.map((_, pair) => ({ pair, mix: group.map((_, of) => Number(of === head)) })),
    ),
  );
  return partKeys(heads, components, meanTurns(frequencies, 1));
}

export async function chooseRotaryKeys(original: Heads, moments: Moments, choice: RotaryChoice): Promise<PartedKeys> {
  const heads = await alignKeys(original, moments, choice.keys);
  const turns = meanTurns(heads.attention.rope.frequencies[0], choice.reach);
  const keyMoments = await moments.ofEach(inGroups(heads.keys, choice.keys).map(Dense.stack));
  const components = keyMoments.map((moment) => strongestComponents(moment, turns, choice.size / 2));
  return partKeys(heads, components, turns);
}
