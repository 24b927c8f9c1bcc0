import { UserError } from "../../common/errors.ts";
import type { Engine } from "./engine.ts";

/** Resolves when the engine is past its start. If that failed, closes the engine and throws the reason. */
export async function untilStarted(engine: Engine): Promise<void> {
  const failure = await engine.started;
  if (!failure) return;
  await engine.close();
  throw new UserError(`cannot start: ${failure}`);
}
