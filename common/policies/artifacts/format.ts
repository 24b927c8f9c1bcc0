// The files that `headshard calibrate` writes. docs/calibrating.md describes them.
import { z } from "zod";

export const ARTIFACT_FORMAT = "headshard-artifact";
export const ARTIFACT_VERSION = 1;

/** A list for each layer of the model, with a value for each of its units. A windowed layer's is empty. */
const byUnit = <Value extends z.ZodType>(value: Value) => z.array(z.array(value));

/** Row by row in Base64: signed bytes, each to be multiplied by its row's scale. */
const byteMatrix = z.object({ scales: z.array(z.number()).min(1), bytes: z.string() });
export type ByteMatrix = z.output<typeof byteMatrix>;

const kernel = z.array(z.array(z.number()).length(3)).length(3);
const listsByHead = z.array(z.array(z.array(z.number())));

export const artifactData = {
  "attention-predictor": z.object({
    /** Multiplies the history before the network. */
    inputScale: z.number().positive(),
    /** Kernels are by row and then block, with the oldest row first. */
    first: z.object({ weights: z.array(kernel).min(1).max(16), biases: z.array(z.number()) }),
    second: z.object({ weights: z.array(z.array(kernel)).min(1).max(32), biases: z.array(z.number()) }),
    readout: z.array(z.number()),
  }),
  "top-theta": z.object({
    /** Counts of visible entries, ascending. */
    lengths: z.array(z.number().positive()).min(1),
    /** Each list is by layer, query head and length. `post` holds logarithms. */
    tables: z
      .array(
        z.object({
          k: z.int().positive(),
          layerK: z.array(z.int().positive()),
          pre: listsByHead,
          post: listsByHead,
          dropped: listsByHead,
        }),
      )
      .min(1),
  }),
  trianglemix: z.object({
    start: z.int().nonnegative(),
    /** What was measured at each start that was tried, for people to read. */
    curve: z.array(z.record(z.string(), z.number())),
  }),
  sale: z.object({
    block: z.int().positive(),
    keyBlock: z.int().positive(),
    local: z.int().positive(),
    bits: z.int().positive(),
    /** Thresholds, descending. */
    rungs: z.array(z.number().positive().max(1)),
    /** The bound of a request that gives none. */
    error: z.number().positive(),
    /** By layer, query head and rung. */
    errors: listsByHead,
    /** What was measured at each bound that was tried, for people to read. */
    curve: z.array(z.record(z.string(), z.number())).optional(),
  }),
  delta: z.object({
    /** For a request that gives none. */
    cosines: z.object({ dpxa: z.number(), kv: z.number(), xattention: z.number() }).optional(),
    tables: z.array(
      z.object({
        mode: z.enum(["dpxa", "xattention"]),
        cosine: z.number(),
        block: z.int().positive(),
        coverage: z.number(),
        /** By layer and query head. */
        tau: z.array(z.array(z.number().min(0))),
      }),
    ),
  }),
  chelsea: z.object({
    /** The share of a unit's keys that have no close neighbour to merge with. */
    unmatched: byUnit(z.number().min(0).max(1)),
  }),
  locret: z.object({
    /** score = second × activation(first × the attention's input), with a row of `second` for each unit. */
    layers: z.array(z.object({ first: byteMatrix, second: byteMatrix }).nullable()),
  }),
  moa: z.object({
    block: z.int().positive(),
    minSpan: z.int().positive(),
    /** A rule is [alpha, beta]: a span of alpha + beta × the request's length. */
    plans: z
      .array(z.object({ density: z.number().positive(), rules: byUnit(z.tuple([z.number(), z.number()])) }))
      .min(1),
  }),
  lte: z.object({
    /** `gains` multiply the input. A stage's columns are by tap, earliest first, and then by channel. */
    layers: byUnit(
      z.object({ gains: z.array(z.number()), stages: z.array(byteMatrix.extend({ biases: z.array(z.number()) })) }),
    ),
  }),
};

export type CalibratedMethod = keyof typeof artifactData;
export const CALIBRATED_METHODS = Object.keys(artifactData) as CalibratedMethod[];

/** The others describe ordinary keys, or their heads or logits, and EL-attention has none of those. */
export const METHODS_OF_ANY_CACHE: readonly CalibratedMethod[] = ["trianglemix", "attention-predictor"];

/** What a server has found for its model. */
export type Artifacts = { [Method in CalibratedMethod]?: z.output<(typeof artifactData)[Method]> };

export const artifactFile = z.object({
  format: z.literal(ARTIFACT_FORMAT),
  version: z.int().positive(),
  method: z.string(),
  model: z.object({ name: z.string(), fingerprint: z.string() }),
  /** How it was made, for people to read. */
  about: z.record(z.string(), z.unknown()).optional(),
  data: z.unknown(),
});
