import { join } from "node:path";
import { onTestFinished, vi } from "vitest";
import { type ConvertFlags, runConversion } from "../../cli/convert/run.ts";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { Arithmetic } from "../../worker/conversion/arithmetic.ts";
import type { Dense } from "../../worker/conversion/dense.ts";
import { SafetensorsWriter } from "../../worker/conversion/safetensors-writer.ts";
import { readTensor } from "../../worker/conversion/source.ts";
import { openDevice } from "../../worker/load-rank.ts";
import { fixturePath } from "./checkpoint-files.ts";
import { scratchFolder } from "./scratch-folder.ts";

export const PASSAGE = fixturePath("demo/passage.txt");

/** `headshard convert` in this process, without its progress. Unless it is lossless, it calibrates on the passage. */
export async function convertModel(model: string, flags: Partial<ConvertFlags>) {
  const defaults = {
    out: join(scratchFolder(), "converted"),
    calibration: flags.lossless ? undefined : [PASSAGE],
    calibrationTokens: 2048,
    evaluationTokens: 128,
    outDtype: "auto" as const,
  };
  const progress = vi.spyOn(process.stderr, "write").mockReturnValue(true);
  return runConversion({ model, ...defaults, ...flags }, async () => {}).finally(() => progress.mockRestore());
}

/** Its device closes when the running test ends. */
export function openArithmetic(): Arithmetic {
  const device = openDevice({ threads: 1, exact: true });
  onTestFinished(() => device.close());
  return new Arithmetic(device);
}

/** Every tensor of a checkpoint. A vector is one row. */
export async function readWeights(path: string): Promise<Record<string, Dense>> {
  const arithmetic = openArithmetic();
  const { tensors } = await openCheckpoint(path);
  const reading = [...tensors].map(async ([name, tensor]) => [name, await readTensor(arithmetic, tensor)]);
  return Object.fromEntries(await Promise.all(reading));
}

/** As the folder's model.safetensors, which is read in preference to any shards. */
export async function replaceWeights(folder: string, weights: Record<string, Dense>): Promise<string> {
  const entries = Object.entries(weights);
  await SafetensorsWriter.write(join(folder, "model.safetensors"), entries.length, async (writer) => {
    for (const [name, tensor] of entries) {
      await writer.add(name, "F32", tensor.rows > 1 ? [tensor.rows, tensor.columns] : [tensor.columns], [tensor]);
    }
  });
  return folder;
}
