import { UserError } from "../../errors.ts";
import { budget, DEFAULT_BUDGET, entriesByContext } from "../budget.ts";
import { requireArtifact } from "../setting.ts";
import { count, oneOf, share } from "../spec.ts";
import { nextMultiple, retentionMethod } from "./schedule.ts";

export const locret = retentionMethod({
  parameters: {
    budget: budget.default(DEFAULT_BUDGET),
    chunk: count(16, 8192).default(512),
    tail: count(0).default(64),
    stabilizers: share(0.9).default(0.25),
    positions: oneOf("renumbered", "original").default("renumbered"),
  },
  prepare({ budget, chunk, tail, stabilizers, positions }, setting) {
    const renumbers = positions === "renumbered";
    if (renumbers && setting.config.learnedPositions) {
      throw new UserError(
        "locret renumbers keys by rotating them, which learned positions do not allow; set positions=original",
      );
    }
    const artifact = requireArtifact(setting, "locret");
    const entriesFor = entriesByContext(budget, tail + 1);
    return {
      extendsContext: renumbers,
      plan({ prompt: { length }, maxLength }) {
        // A fraction of a prompt that is longer than the context must still leave room in it.
        const entries = entriesFor(
          length > maxLength && budget < 1 ? Math.min(length, maxLength / 2 / budget) : length,
        );
        if (entries >= length) return undefined;
        const [end, kept] = [length - tail, entries - tail];
        return {
          artifact,
          settings: { end, stabilizers: Math.floor(stabilizers * kept), renumbers },
          positions: renumbers ? { final: entries, most: Math.min(end, kept + chunk) } : undefined,
          stopAfter(previous) {
            if (previous === end) return undefined;
            const position = nextMultiple(previous, chunk, end);
            return { position, watched: position - previous, kept: position > kept ? kept : undefined };
          },
        };
      },
    };
  },
});
