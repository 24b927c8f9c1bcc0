import { UserError } from "../../errors.ts";
import { globalLayers } from "../../model/cache-units.ts";
import { count, oneOf, readParameters } from "../spec.ts";
import { bfla } from "./bfla.ts";
import { delta } from "./delta.ts";
import { hasa } from "./hasa.ts";
import { type ReadingMethod, readingMethod } from "./method.ts";
import { sale } from "./sale.ts";

export const TRIANGLE = { sink: 8, window: 512, last: 128 };
const UNCALIBRATED_DEPTH = 2 / 3;

const shallowMethods = { bfla, sale, delta, hasa };
export type ShallowName = keyof typeof shallowMethods;

export const trianglemix = readingMethod({
  parameters: {
    start: count(0).optional(),
    sink: count(0).default(TRIANGLE.sink),
    window: count(1).default(TRIANGLE.window),
    last: count(0).default(TRIANGLE.last),
    shallow: oneOf("dense", "bfla", "sale", "delta", "hasa").default("dense"),
  },
  nests: "shallow",
  prepare({ shallow: name, sink, window, last, ...own }, setting, values) {
    const { config, artifacts } = setting;
    const start = own.start ?? artifacts.trianglemix?.start ?? Math.floor(UNCALIBRATED_DEPTH * config.layers.length);
    if (name === "dense" && values.size > 0) throw new UserError("trianglemix's shallow.KEY needs a method in shallow");
    const method: ReadingMethod | undefined = name === "dense" ? undefined : shallowMethods[name];
    const planShallow = method?.prepare(readParameters({ name, values }, method.parameters), setting, new Map());
    const hasShallowLayers = globalLayers(config).some((layer) => layer < start);
    const hasDeepLayers = globalLayers(config).some((layer) => layer >= start);
    return (length) => {
      const reading = hasShallowLayers ? planShallow?.(length) : undefined;
      if (!reading && !(hasDeepLayers && length > sink + window + last)) return undefined;
      const shallow = reading && { name: name as ShallowName, settings: reading.settings };
      return { ...reading, settings: { start, sink, window, denseFrom: length - last, shallow } };
    };
  },
});
