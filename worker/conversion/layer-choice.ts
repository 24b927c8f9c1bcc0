import { rm } from "node:fs/promises";
import { attentionPrefix } from "./heads.ts";
import { SafetensorsWriter } from "./safetensors-writer.ts";
import { type ModelRun, score } from "./scoring.ts";
import type { Source } from "./source.ts";
import type { ConvertedLayer } from "./targets/layer.ts";

const PROBE_TOKENS = 512;

/**
 * Converts one layer at a time and orders the layers by how far that moves the log-probabilities, least first. On a
 * short text their mean square change is a much steadier measure than the change of their mean.
 */
export async function layersBySensitivity(
  source: Source,
  convertLayer: (layer: number) => Promise<ConvertedLayer>,
  scratchFile: string,
  { sequences, threads, onProgress }: ModelRun,
): Promise<number[]> {
  const { config } = source;
  const probe = { sequences: [sequences[sequences.length >> 1].slice(0, PROBE_TOKENS)], threads, onProgress() {} };
  onProgress(0);
  const before = await score(source, probe);
  const changes: number[] = [];
  for (const [layer, { mlp }] of config.layers.entries()) {
    const { attention, tensors } = await convertLayer(layer);
    const written = await SafetensorsWriter.write(scratchFile, tensors.length, async (writer) => {
      for (const { name, shape, blocks } of tensors)
        await writer.add(attentionPrefix(layer) + name, "F32", shape, blocks);
    });
    const layers = config.layers.map((original, index) => (index === layer ? { attention, mlp } : original));
    const after = await score(
      { ...source, config: { ...config, layers }, tensors: new Map([...source.tensors, ...written]) },
      probe,
    );
    changes.push(after.reduce((sum, logprob, token) => sum + (logprob - before[token]) ** 2, 0));
    onProgress(changes.length / config.layers.length);
  }
  await rm(scratchFile);
  return [...changes.keys()].sort((first, second) => changes[first] - changes[second]);
}
