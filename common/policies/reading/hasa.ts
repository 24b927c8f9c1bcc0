import { count, oneOf } from "../spec.ts";
import { readingMethod } from "./method.ts";

export const hasa = readingMethod({
  parameters: {
    mode: oneOf("diagonal").default("diagonal"),
    segment: count(1).default(512),
    tail: count(0).default(128),
    sink: count(0).default(4),
  },
  prepare:
    ({ segment, tail, sink }) =>
    (length) => {
      const tailFrom = segment * Math.floor(Math.max(0, length - tail) / segment);
      return tailFrom - segment > sink ? { settings: { segment, sink, tailFrom } } : undefined;
    },
});
