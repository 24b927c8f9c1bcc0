import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { storedBytes } from "../../common/checkpoint/tensor.ts";
import { copyOfFixture, patchJson, uint64 } from "./checkpoint-files.ts";

export const DEEP_LAYERS = 12;
/** In exact mode: 3 heads in each layer, with a key and a value of 32. */
export const DEEP_TOKEN_BYTES = DEEP_LAYERS * 3 * 64 * 4;

/** The tiny Llama with its two layers repeated, since a pool must hold one layer, and so 1/8 of a context takes eight. */
export async function deepModel(): Promise<string> {
  const folder = copyOfFixture("tiny-llama");
  const { tensors } = await openCheckpoint(folder);
  const table: Record<string, object> = {};
  const parts: Buffer[] = [];
  let end = 0;
  for (const [name, { type, shape, file, offset }] of tensors) {
    const bytes = readFileSync(file).subarray(
      offset,
      offset +
        storedBytes(
          type,
          shape.reduce((product, size) => product * size),
        ),
    );
    const layer = /layers\.(\d)\./.exec(name)?.[1];
    for (let copy = 0; copy < (layer ? DEEP_LAYERS / 2 : 1); copy++) {
      const offsets = [end, end + bytes.length];
      table[name.replace(`layers.${layer}.`, `layers.${2 * copy + Number(layer)}.`)] = {
        dtype: type,
        shape,
        data_offsets: offsets,
      };
      parts.push(bytes);
      end += bytes.length;
    }
  }
  for (const file of new Set([...tensors.values()].map(({ file }) => file))) rmSync(file);
  rmSync(join(folder, "model.safetensors.index.json"));
  const header = Buffer.from(JSON.stringify(table));
  writeFileSync(join(folder, "model.safetensors"), Buffer.concat([uint64(header.length), header, ...parts]));
  patchJson(folder, "config.json", { num_hidden_layers: DEEP_LAYERS });
  return folder;
}
