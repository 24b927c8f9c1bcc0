import { budget, DEFAULT_BUDGET, entriesByContext } from "../budget.ts";
import { count, share } from "../spec.ts";
import { nextMultiple, retentionMethod } from "./schedule.ts";

/** Tokenizers join punctuation to its neighbours, so closing quotes and brackets may follow it. */
export const endsSentence = (text: string) => /\n|[.!?]["'”’»)\]} ]*$/.test(text);

export const crystalcache = retentionMethod({
  parameters: {
    budget: budget.default(DEFAULT_BUDGET),
    block: count(16, 2048).default(1024),
    trunk: count(1, 1024).default(32),
    sinks: count(0).default(4),
    recent: count(0).default(128),
    prune: share().default(0.05),
  },
  prepare({ budget, block, ...settings }, { textOf }) {
    const entriesFor = entriesByContext(budget, Math.max(1, settings.sinks + settings.recent), Math.ceil);
    // A trunk that touches a protected token stays whole.
    const mostProtected = settings.sinks + settings.recent + 2 * (settings.trunk - 1);
    return {
      plan({ prompt }) {
        const { length } = prompt;
        const entries = entriesFor(length);
        if (entries >= length) return undefined;
        const endings = new Set([...new Set(prompt)].filter((token) => endsSentence(textOf(token))));
        return {
          settings: { ...settings, entries, prompt, endings: [...endings] },
          stopAfter(previous) {
            if (previous === length) return undefined;
            const position = nextMultiple(previous, block, length);
            const kept = position === length ? Math.max(entries, mostProtected) : undefined;
            return { position, watched: position - previous, kept };
          },
        };
      },
    };
  },
});
