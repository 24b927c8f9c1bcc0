import { UserError } from "../../common/errors.ts";
import type { Engine } from "./engine.ts";

/** Resolves when the engine is past its start. If that failed, closes the engine and throws the reason. */
export async function untilStarted(engine: Engine): Promise<void> {
  if (engine.status()[0].state === "starting") await new Promise<void>((resolve) => engine.onStateChange(resolve));
  const [{ state, reason }] = engine.status();
  if (state !== "failed") return;
  await engine.close();
  throw new UserError(`cannot start: ${reason}`);
}
