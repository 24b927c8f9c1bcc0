import { formatTable } from "../../text-layout.ts";

/** Each figure is a median over the runs. */
export interface AtLength {
  length: number;
  density: number;
  first_token_seconds: number;
  /** Over the dense runs before and after. */
  speedup: number;
}

export interface Report {
  model: string;
  cpu?: string;
  threads: number;
  runs: number;
  dense: { length: number; first_token_seconds: number }[];
  policies: { policy: string; pays_from: number | null; lengths: AtLength[] }[];
}

const WORTHWHILE_SPEEDUP = 1.05;

/** The shortest of the ascending lengths from which every one pays. A gain with nothing skipped is noise. */
export function paysFrom(lengths: Omit<AtLength, "first_token_seconds">[]): number | null {
  const lastLoss = lengths.findLastIndex(({ density, speedup }) => density >= 1 || speedup < WORTHWHILE_SPEEDUP);
  return lengths[lastLoss + 1]?.length ?? null;
}

export function formatReport({ model, cpu, threads, dense, policies }: Report): string {
  const cells = ({ density, first_token_seconds, speedup }: AtLength) => [
    `${(100 * density).toFixed(1)}%`,
    first_token_seconds.toFixed(2),
    `${speedup.toFixed(2)}x`,
  ];
  const times = dense.flatMap((own, place) => [
    [String(own.length), "dense", ...cells({ ...own, density: 1, speedup: 1 })],
    ...policies.map(({ policy, lengths }) => ["", policy, ...cells(lengths[place])]),
  ]);
  const starts = policies.map(({ policy, pays_from }) => [policy, String(pays_from ?? "none measured")]);
  return [
    `${model} on ${cpu ?? "an unknown CPU"}, ${threads} threads`,
    formatTable(["Tokens", "Policy", "Density", "First token, s", "Speed-up"], times, 2),
    formatTable(["Policy", `At least ${WORTHWHILE_SPEEDUP}x from`], starts, 1),
  ].join("\n\n");
}
