export interface Completion {
  prompt: number[] | string;
  maxTokens: number;
  /** Sample with this seed, at temperature 1. Without one the reply is greedy. */
  seed?: number;
  /** Numbers the concurrent streams, for a peer that keeps a context in a slot. */
  stream: number;
  /** Whether the prompt may come from the prefix cache. */
  reusePrompt: boolean;
}

/** Times are in milliseconds. */
export interface Timing {
  sentAt: number;
  /** When each piece of the reply arrived. Without speculation a piece is nearly always one token. */
  arrivals: number[];
  tokens: number;
  /** As the server counted them, if it said. */
  promptTokens?: number;
  cachedTokens: number;
}

export interface RankMemory {
  rank: number;
  /** Null where the system does not tell. */
  peak_resident_bytes: number | null;
  weight_bytes: number;
  pool_bytes: number;
}

export interface Server {
  address: string;
  secondsUntilReady: number;
  complete(completion: Completion): Promise<Timing>;
  memory?(): Promise<RankMemory[]>;
  stop(): Promise<void>;
}

export interface Load {
  streams: number;
  tokensPerStream: number;
}

/** One program with one choice of settings. Of a program's contestants, only the best counts. */
export interface Contestant {
  program: string;
  settings: string;
  start(load: Load): Promise<Server>;
}
