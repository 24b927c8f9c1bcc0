import type { ReadingName } from "./reading/registry.ts";
import type { RetentionName } from "./retention/registry.ts";

/** A sentence for each method, for someone who chooses among them. */
export const policySummaries: Record<RetentionName | ReadingName, string> = {
  snapkv: "Keeps what the end of the prompt attends to.",
  "hbw-kv": "Keeps whole blocks that the end of the prompt attends to, some from each region.",
  "vl-cache": "Keeps what the question attends to, with more for layers that attend widely.",
  crystalcache: "Keeps sentences with rare or central tokens.",
  chelsea: "Merges entries with similar keys.",
  h2o: "Keeps what has had the most attention so far.",
  streaming: "Keeps the first and the newest tokens.",
  moa: "Keeps a first block and a window, of each head's own width.",
  locret: "Keeps what a trained head scores highly.",
  lte: "Keeps the first tokens, a window, and a capped store of what a trained scorer passes.",
  parallelcomp: "Keeps the chunks that best predict the question.",
  "attention-predictor": "Reads the pages that past attention predicts.",
  resa: "Reads the pages whose keys could score highest.",
  "double-p": "Reads clusters of keys, up to a share of the attention.",
  nsa: "Reads the blocks whose mean keys draw the most attention, and a window.",
  "top-k": "Reads every key, and the values of the best.",
  "top-theta": "Reads every key, and the values above a calibrated threshold.",
  trianglemix: "In deep layers, reads the first tokens and a window.",
  hasa: "Reads the first tokens and each token's own segment.",
  bfla: "Reads blocks with a high sampled score, and some fixed ones.",
  sale: "Reads blocks where a low-bit estimate finds a high logit.",
  delta: "Reads one anchor for each run of like keys, or the tiles that anchors point to.",
};
