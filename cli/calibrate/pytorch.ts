// Hands a job to training/calibrate, which answers in lines of JSON.
import { resolve } from "node:path";
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { UserError } from "../../common/errors.ts";
import { packageRoot } from "../../common/installation.ts";
import { unitCount } from "../../common/model/cache-units.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import { failureOf } from "./child.ts";
import { managedPython } from "./environment.ts";
import type { PyTorchFlags } from "./flags.ts";
import { userPath } from "./output.ts";

interface Message {
  stage?: string;
  share?: number;
  refusal?: string;
  result?: Calibrated;
}

export function describeModel({ path, config }: Checkpoint) {
  const layers = config.layers.map(({ attention }, layer) => ({
    units: unitCount(config, layer),
    window: attention.window ?? null,
    scale: attention.scale,
    rope_frequencies: attention.rope.frequencies[0],
    rope_amplitude: attention.rope.amplitude,
    rope_pairing: attention.rope.pairing,
  }));
  const [{ attention, mlp }] = config.layers;
  const gguf_config = {
    ...(attention.kind === "grouped" && { head_dim: attention.headSize, attention_bias: attention.outputBias }),
    mlp_bias: mlp.kind === "dense" && mlp.bias,
  };
  return { path: resolve(path), family: config.family, activation: config.activation, layers, gguf_config };
}

/** Said before gigabytes are installed to no purpose. */
function checkLoadable({ path, format, config }: Checkpoint): void {
  if (config.learnedPositions) {
    throw new UserError(
      `this method runs the model in PyTorch, in a form that has no learned positions as ${config.family} needs`,
    );
  }
  if (config.layers.some(({ attention }) => attention.kind === "grouped" && attention.composed)) {
    throw new UserError("this method runs the model in PyTorch, in a form that has no norm on each head's output");
  }
  if (config.family === "headshard") return;
  const { kind } = config.layers[0].attention;
  if (kind === "grouped" || (config.family.startsWith("deepseek") && format !== "gguf")) return;
  const advice = format === "gguf" ? "its Hugging Face folder" : "a copy in Headshard's checkpoint format";
  throw new UserError(
    `this method runs the model in PyTorch, which cannot load ${path}. Calibrate and serve ${advice}`,
  );
}

function messageIn(line: string): Message {
  try {
    return JSON.parse(line) ?? {};
  } catch {
    // Libraries print things too.
    return {};
  }
}

export async function runInPyTorch(
  method: string,
  { checkpoint, flags, threads, onProgress }: Calibration<PyTorchFlags>,
  settings: object,
): Promise<Calibrated> {
  checkLoadable(checkpoint);
  const python = flags.python?.includes("/") ? userPath(flags.python) : (flags.python ?? (await managedPython()));
  const said: Message = {};
  const failure = await failureOf(python, ["-B", "-m", "training.calibrate"], {
    cwd: packageRoot,
    env: { ...process.env, HF_HUB_OFFLINE: "1", TQDM_DISABLE: "1", OMP_NUM_THREADS: String(threads) },
    input: JSON.stringify({ method, model: describeModel(checkpoint), threads, seed: flags.seed, settings }),
    onLine(line) {
      const message = messageIn(line);
      Object.assign(said, message);
      if (message.stage) onProgress(message.stage, message.share ?? 0);
    },
  });
  if (said.result) return said.result;
  throw new UserError(said.refusal ?? `calibration failed in ${python}: ${failure ?? "it gave no result"}`);
}
