const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];

export const whole = (value: number) => Math.round(value).toLocaleString("en");

export const counted = (count: number, noun: string) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

export function bytes(count: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(count, 1)) / 10), BYTE_UNITS.length - 1);
  return `${(count / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${BYTE_UNITS[power]}`;
}

/** Only all is 100%, and only none is 0%. */
export function percent(share: number): string {
  const rounded = Math.round(100 * share);
  if (rounded === 100 && share < 1) return ">99%";
  return rounded === 0 && share > 0 ? "<1%" : `${rounded}%`;
}

export const duration = (ms: number) => (ms < 1000 ? `${Math.round(ms)} ms` : `${(ms / 1000).toFixed(2)} s`);

/** Neighbouring indices. */
export const span = (indices: number[]) => (indices.length > 1 ? `${indices[0]}–${indices.at(-1)}` : indices.join());
