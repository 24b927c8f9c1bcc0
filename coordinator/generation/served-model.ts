import type { ModelConfig } from "../../common/model/config.ts";
import type { BatchService } from "../batches/service.ts";
import type { Engine } from "../engine/engine.ts";
import type { Tallies } from "../metrics/tallies.ts";
import type { TextModel } from "../text/text-model.ts";
import { quoted, UnknownModelError } from "./errors.ts";
import type { ServedPolicies } from "./policies.ts";

/** All that the APIs stand on. */
export interface ServedModel {
  name: string;
  config: ModelConfig;
  engine: Engine;
  text: TextModel;
  policies: ServedPolicies;
  tallies: Tallies;
  /** Present with `--queue-redis-url`. */
  batches?: BatchService;
  /** Requests that wait outside the engine, such as the lines of batches in Redis. */
  waitingElsewhere?: () => number;
}

/** A request that names no model means the served one. */
export function checkModelName(model: ServedModel, name: string | undefined): void {
  if (!name || name === model.name) return;
  throw new UnknownModelError(`The model ${quoted(name)} does not exist. This server has ${quoted(model.name)}.`);
}

export function canServe(engine: Engine): boolean {
  return engine.status().some((replica) => replica.state === "ready");
}
