import { UserError } from "../../errors.ts";
import { indicesOf } from "../../model/shard-plan.ts";
import { budget, entriesByContext } from "../budget.ts";
import { count, oddCount, share } from "../spec.ts";
import { retentionMethod } from "./schedule.ts";

export const parallelcomp = retentionMethod({
  parameters: {
    budget: budget.optional(),
    chunk: count(16).default(1024),
    chunks: count(1, 256).default(3),
    prefix: count(0).default(4),
    question: count(1).default(64),
    window: count(1, 256).default(8),
    kernel: oddCount(127).default(7),
    outlier: share().default(0),
    zone: count(0).default(32),
  },
  prepare({ budget, chunk, window, ...settings }) {
    const { chunks, prefix, question, outlier } = settings;
    // Each chunk repeats both, so this bounds the work that a prompt can ask for.
    if (prefix + question > 4 * chunk) {
      throw new UserError(`parallelcomp's prefix and question together may be at most 4 times its chunk of ${chunk}`);
    }
    const entriesFor = budget === undefined ? undefined : entriesByContext(budget, prefix + question + chunks);
    return {
      extendsContext: true,
      plan({ prompt: { length } }) {
        const context = length - prefix - question;
        if (context <= 0) return undefined;
        const pieces = Math.ceil(context / chunk);
        const longest = Math.ceil(context / pieces);
        const room = entriesFor
          ? Math.floor((entriesFor(length) - prefix - question) / Math.min(chunks, pieces))
          : longest;
        const entries = Math.min(room, longest);
        const thins = entries < longest || outlier > 0;
        if (pieces === 1 && !thins) return undefined;

        const questionPositions = indicesOf({ start: length - question, count: question });
        const windows = indicesOf({ start: 0, count: pieces }).map((piece) => {
          const [start, end] = [piece, piece + 1].map((edge) => Math.floor((edge * context) / pieces));
          const body = indicesOf({ start: prefix + start, count: end - start });
          return [...indicesOf({ start: 0, count: prefix }), ...body, ...questionPositions];
        });
        const pieceAt = new Map<number, number>();
        for (let piece = 0, start = 0; piece < pieces; start += windows[piece++].length) pieceAt.set(start, piece);
        const positions = prefix + longest + question;
        return {
          settings: { ...settings, entries, pieces },
          order: [...windows.flat(), ...questionPositions],
          positions: { final: positions, most: positions },
          stopAfter(previous) {
            const piece = pieceAt.get(previous);
            if (piece === undefined) return undefined;
            return {
              position: previous + windows[piece].length,
              watched: thins ? Math.min(window, question) : undefined,
              scored: question,
              kept: prefix + Math.min(piece + 1, chunks) * entries,
            };
          },
        };
      },
    };
  },
});
