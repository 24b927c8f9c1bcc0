import { literal } from "./alphabet.ts";
import { digitRanges, type Range } from "./ranges.ts";
import { EMPTY, type Rules } from "./rules.ts";

export interface Bound {
  value: number;
  exclusive: boolean;
}

/** Enough for any 64-bit integer. With a limit, a small model cannot write digits for ever. */
const LARGEST = 1e20;
const LEAST_DECIMALS = 6;
const MOST_DECIMALS = 30;

export const UNBOUNDED_NUMBER = String.raw`-?(0|[1-9]\d{0,19})(\.\d{1,16})?([eE][+-]?\d{1,2})?`;

/** The least number of units of 10^-decimals that, once read as a double, respects a lower bound. */
function leastUnits({ value, exclusive }: Bound, decimals: number): bigint {
  if (value > LARGEST) return 10n ** BigInt(21 + decimals);
  const fits = (units: bigint) =>
    exclusive ? Number(`${units}e-${decimals}`) > value : Number(`${units}e-${decimals}`) >= value;
  let units = BigInt(Math.max(value, -LARGEST).toFixed(decimals).replace(".", ""));
  for (let step = 1n; !fits(units); step *= 2n) units += step;
  return units;
}

/** So that a narrow range, or one near zero, still has a thousand values. */
function decimalsFor(low: number, high: number): number {
  const sizes = [low, high, high - low].map(Math.abs).filter((size) => size > 0);
  const exact = low === high ? (String(low).split(".")[1]?.length ?? 0) : 0;
  const needed = 3 - Math.floor(Math.log10(Math.min(1, ...sizes)));
  return Math.min(MOST_DECIMALS, Math.max(LEAST_DECIMALS, exact, needed));
}

/** Numbers in plain decimal notation between two bounds. Nothing, if there is none. */
export function rangeRule(rules: Rules, low: Bound, high: Bound, integer: boolean): string | undefined {
  const decimals = integer ? 0 : decimalsFor(low.value, high.value);
  const [least, most] = [leastUnits(low, decimals), -leastUnits({ ...high, value: -high.value }, decimals)];
  if (least > most) return undefined;

  const known = new Map<string, string>();
  const define = (alternatives: string[]) => {
    const name = known.get(alternatives.join()) ?? rules.define(alternatives);
    known.set(alternatives.join(), name);
    return name;
  };
  /** Trailing zeros of the fraction may be left out. */
  const write = (digits: Range[], wholeDigits: number) => {
    let [rest, mayEnd] = [EMPTY, true];
    for (let at = digits.length - 1; at >= 0; at--) {
      const [from, to] = digits[at];
      mayEnd &&= at >= wholeDigits && from === 0;
      const step = `${at === wholeDigits ? `${literal(".")} ` : ""}[${from}-${to}] ${rest}`;
      rest = define(mayEnd ? [step, EMPTY] : [step]);
    }
    return rest;
  };
  const magnitudes = (from: bigint, to: bigint) => {
    const starts: string[] = [];
    for (let wholeDigits = 1, floor = 0n; floor <= to; wholeDigits++) {
      const ceiling = 10n ** BigInt(wholeDigits + decimals);
      const lists = digitRanges(
        from > floor ? from : floor,
        to < ceiling ? to : ceiling - 1n,
        10n,
        wholeDigits + decimals,
      );
      starts.push(...lists.map((digits) => write(digits, wholeDigits)));
      floor = ceiling;
    }
    return starts;
  };
  const negative = magnitudes(most < 0n ? -most : 1n, -least).map((start) => `${literal("-")} ${start}`);
  return define([...magnitudes(least, most), ...negative]);
}
