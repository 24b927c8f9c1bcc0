import { UserError } from "../errors.ts";
import { planShards } from "../model/shard-plan.ts";
import { listSlices } from "../model/slices.ts";
import { modelSlices } from "../model/weights.ts";
import type { Checkpoint } from "./checkpoint.ts";
import { quoted } from "./settings.ts";

function summary(names: string[]): string {
  return `${quoted(names[0])}${names.length > 1 ? ` and ${names.length - 1} more` : ""}`;
}

/** The stored tensors must be exactly those that the config calls for: one left unread would mean wrong answers. */
export function checkWeights({ path, config, tensors }: Checkpoint): void {
  const slices = listSlices(modelSlices(config, planShards(config, 1)[0]));
  const expected = new Map(slices.map(({ name, shape }) => [name, shape]));
  const missing = [...expected.keys()].filter((name) => !tensors.has(name));
  if (missing.length > 0) throw new UserError(`${path} is missing tensor ${summary(missing)}`);
  for (const [name, shape] of expected) {
    const stored = tensors.get(name)?.shape.join(", ");
    if (stored !== shape.join(", ")) {
      throw new UserError(
        `${path}: tensor ${quoted(name)} has shape [${stored}], but the model's config calls for [${shape.join(", ")}]`,
      );
    }
  }
  const unused = [...tensors.keys()].filter((name) => !expected.has(name));
  if (unused.length > 0) {
    throw new UserError(
      `${path} holds tensor ${summary(unused)}, which a ${config.family} model with this config does not use`,
    );
  }
}
