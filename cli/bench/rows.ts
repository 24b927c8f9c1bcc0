import { COPY_PROMPT, OPEN_PROMPT } from "./text-prompts.ts";
import { continueText, decode, prefill, type Workload, type WorkloadSettings } from "./workloads.ts";

export interface Row {
  label: string;
  /** Headshard against its peers, two of its ranks against one, or a feature against none. */
  contest: "peers" | "ranks" | "speculation" | "determinism" | "determinism on two ranks";
  /** Without one, the row times the start itself. */
  workload?(settings: WorkloadSettings): Workload;
}

export const ROWS = {
  ready: { label: "Seconds until ready", contest: "peers" },
  prefill: { label: "Prefill 512", contest: "peers", workload: (settings) => prefill(512, settings) },
  decode: { label: "Decode, empty context", contest: "peers", workload: (settings) => decode(1, 1, settings) },
  "decode-deep": {
    label: "Decode at depth 7,680",
    contest: "peers",
    workload: (settings) => decode(1, 7680, settings),
  },
  streams: { label: "16 streams at depth 512", contest: "peers", workload: (settings) => decode(16, 512, settings) },
  "tp-prefill": { label: "Prefill 512, two ranks", contest: "ranks", workload: (settings) => prefill(512, settings) },
  "tp-decode": { label: "Decode, two ranks", contest: "ranks", workload: (settings) => decode(1, 1, settings) },
  "spec-copy": {
    label: "Speculation, copying",
    contest: "speculation",
    workload: (settings) => continueText(COPY_PROMPT, settings),
  },
  // Sampled, because a small model's greedy text falls into loops, which drafts would guess.
  "spec-miss": {
    label: "Speculation, new text",
    contest: "speculation",
    workload: (settings) => continueText(OPEN_PROMPT, settings, 1),
  },
  "det-prefill": {
    label: "Deterministic, prefill 512",
    contest: "determinism",
    workload: (settings) => prefill(512, settings),
  },
  "det-decode": {
    label: "Deterministic, decode",
    contest: "determinism",
    workload: (settings) => decode(1, 1, settings),
  },
  "det-decode-deep": {
    label: "Deterministic, depth 7,680",
    contest: "determinism",
    workload: (settings) => decode(1, 7680, settings),
  },
  "det-streams": {
    label: "Deterministic, 16 streams",
    contest: "determinism",
    workload: (settings) => decode(16, 512, settings),
  },
  "det-tp-prefill": {
    label: "Deterministic, prefill 512, two ranks",
    contest: "determinism on two ranks",
    workload: (settings) => prefill(512, settings),
  },
  "det-tp-decode": {
    label: "Deterministic, decode, two ranks",
    contest: "determinism on two ranks",
    workload: (settings) => decode(1, 1, settings),
  },
} satisfies Record<string, Row>;

export type RowName = keyof typeof ROWS;
export const ROW_NAMES = Object.keys(ROWS) as RowName[];
