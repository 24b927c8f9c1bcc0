// The `attention` objects of our format that name a trained architecture.
import type { Settings } from "../checkpoint/settings.ts";
import { blockSizeFor, suitsBlockSize } from "../model/architectures/block-size.ts";
import {
  type ArchitectureConfig,
  FORCED_BLOCKS,
  type NativeSparseAttention,
  SCORER,
} from "../model/architectures/config.ts";
import { type ModelConfig, NO_ROPE, type RopeConfig } from "../model/config.ts";
import { LONGEST_CONTEXT, WIDEST_HEAD, WIDEST_MATRIX } from "./decoder.ts";

const LONGEST_BLOCK = 1 << 12;
const LONGEST_WINDOW = 1 << 20;
const WIDEST_CONVOLUTION = 64;
const HIGHEST_POWER = 4;

type Sparsity = Pick<NativeSparseAttention, "compression" | "selection" | "localWindow" | "sharedKv" | "gateBias">;

function readSparsity(settings: Settings): Sparsity {
  const [block, selected] = ["compression_block", "selection_block"].map((key) =>
    settings.integer(key, 2, LONGEST_BLOCK),
  );
  const stride = settings.integer("compression_stride", 1, LONGEST_BLOCK);
  if (block % stride !== 0 || selected % stride !== 0 || block > selected) {
    throw settings.error(
      `compression_stride ${stride} must divide compression_block ${block} and selection_block ${selected}, and the first of those may not be the larger`,
    );
  }
  const sharedKv = settings.flag("shared_kv", false);
  const hasMlp = settings.oneOf("compressor", ["mean", "mlp"]) === "mlp";
  if (hasMlp && sharedKv) throw settings.error("the mlp compressor needs keys of its own, so shared_kv must be false");
  return {
    compression: { block, stride, mlpSize: hasMlp ? settings.integer("compressor_dim", 1, WIDEST_MATRIX) : undefined },
    selection: { block: selected, count: settings.integer("selected_blocks", FORCED_BLOCKS, LONGEST_WINDOW) },
    localWindow: settings.integer("window", 1, LONGEST_WINDOW),
    sharedKv,
    gateBias: settings.flag("gate_bias", false),
  };
}

/** `readHead` reads the keys that all kinds with RoPE share. */
export function readArchitecture(
  settings: Settings,
  kind: ArchitectureConfig["kind"],
  readHead: () => { headSize: number; rope: RopeConfig },
): ArchitectureConfig {
  const outputBias = settings.flag("output_bias", false);
  if (kind === "delta_net") {
    const headSize = settings.integer("key_dim", 1, WIDEST_HEAD);
    return {
      kind,
      outputBias,
      headSize,
      scale: headSize ** -0.5,
      rope: NO_ROPE,
      valueSize: settings.integer("value_dim", 1, WIDEST_HEAD),
      convolutionWidth: settings.integer("conv_width", 2, WIDEST_CONVOLUTION),
      normEpsilon: settings.positive("norm_eps"),
    };
  }
  const head = { ...readHead(), outputBias };
  if (kind === "thresholded") {
    return {
      kind,
      ...head,
      scale: 1,
      views: settings.integer("views", 1, 2),
      power: settings.integer("power", 1, HIGHEST_POWER),
      beta: settings.positive("beta"),
      kappa: settings.positive("kappa"),
      normEpsilon: settings.positive("norm_eps"),
    };
  }
  const scaled = { ...head, scale: settings.positive("scale") };
  if (kind === "native_sparse") return { kind, ...scaled, ...readSparsity(settings) };
  if (kind === "summarised") {
    const segment = settings.integer("segment", 2, LONGEST_CONTEXT);
    const tail = settings.integer("tail", 0, LONGEST_CONTEXT);
    return { kind, ...scaled, bias: settings.flag("bias", false), headNorms: false, segment, tail };
  }
  if (head.headSize % 4 !== 0)
    throw settings.error(`an evicting head_dim must be a multiple of 4, not ${head.headSize}`);
  const capacity = settings.integer("capacity", 1, LONGEST_WINDOW);
  const window = settings.integer("window", 2 * SCORER.reach + 1, LONGEST_WINDOW);
  return { kind, ...scaled, capacity, window, sinks: settings.integer("sinks", 0, capacity) };
}

/** What must hold between a model's layers. */
export function checkArchitecture(settings: Settings, config: ModelConfig): void {
  const layers = config.layers.map(({ attention }) => attention);
  if (layers.every(({ kind }) => kind === "delta_net")) {
    throw settings.error("every layer is delta_net, but the server needs at least one with a KV cache");
  }
  const segmentations = new Set(layers.map((it) => (it.kind === "summarised" ? `${it.segment} ${it.tail}` : "")));
  if (segmentations.size > 1) {
    throw settings.error("if one layer is summarised then all must be, with the same segment and tail");
  }
  if (!suitsBlockSize(config, blockSizeFor(config, 1))) {
    throw settings.error("every layer's compression_stride must divide every layer's selection_block");
  }
}
