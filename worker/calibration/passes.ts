import type { LocalModel } from "../local-model.ts";
import type { PolicyTools, Selector } from "../policies/shared/selector.ts";

/** Runs the model over each prompt, with a selector of its own. */
export async function passOver(
  model: LocalModel,
  prompts: number[][],
  selectorFor: (tools: PolicyTools, prompt: number[]) => Selector,
  onProgress: (share: number) => void,
): Promise<void> {
  const total = prompts.reduce((sum, { length }) => sum + length, 0);
  let computed = 0;
  for (const prompt of prompts) {
    for await (const { rows } of model.run(prompt, false, (tools) => selectorFor(tools, prompt))) {
      computed += rows;
      onProgress(computed / total);
    }
  }
}
