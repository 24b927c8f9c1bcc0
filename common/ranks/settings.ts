import type { LinkCertificates } from "./link.ts";

export type DeviceKind = "cpu" | "cuda";

export const DEFAULT_COLLECTIVE_TIMEOUT_SECONDS = 60;

export const GLOO_REMEDY =
  "CPU ranks of several workers need the Gloo library: install it (on Debian and Ubuntu, `sudo apt-get install libgloo-dev`) and start the worker again";

export const DETERMINISM_NEEDS_CPU =
  "--deterministic cannot be used with --device cuda: only the CPU kernels fix the order of their sums";

/** What the ranks that one command starts need to join a coordinator. */
export interface JoinSettings {
  /** host:port */
  coordinator: string;
  secret: string;
  tls?: LinkCertificates;
  /** The name that the coordinator's certificate must have, if not its address. */
  coordinatorName?: string;
  /** Workers with the same one form a replica. */
  group?: string;
  /** When replicas share a host: the GPU of local rank 0, and the ranks that share its cores and memory. */
  firstGpu?: number;
  hostRanks?: number;
  version: string;
  /** A GGUF file or a Hugging Face folder on this host. */
  modelPath: string;
  /** Empty for ranks that the coordinator started on its own path. */
  modelFingerprint: string;
  /** The devices that these ranks may be given. */
  devices: DeviceKind[];
  hasGloo: boolean;
  /** Each rank finds its own. */
  cpuForm?: string;
  /** Overrides the coordinator's choice. */
  threads?: number;
  /** Where Gloo listens, in place of the address that reaches the coordinator. */
  collectiveAddress?: string;
  /** A coordinator that is silent for this long is lost. Ranks that it started need none, and may be suspended with it. */
  silenceMs?: number;
}

export interface SelftestSettings {
  device: DeviceKind;
  threads: number;
  hasGloo: boolean;
}

export type RankTask = { join: JoinSettings } | { selftest: SelftestSettings };

/** A rank among those that one command started. */
export interface LocalPlace {
  workerId: string;

  localRank: number;
  localRanks: number;
}

/** What a rank that joins tells the command that started it. */
export interface RankNotice {
  news?: string;
  /** A coordinator has admitted it. */
  joined?: boolean;
  /** It is ready, and its event loop turns. */
  pulse?: boolean;
  /** Its last words. */
  failure?: string;
  /** Who is at fault: the rank itself, or its settings, which the coordinator refuses. Otherwise, someone else. */
  fault?: "own" | "refused";
}

/** What that command may tell a rank. */
export interface RankOrder {
  /** Ask the coordinator to finish the group's requests and end it. */
  leave: true;
}
