import type { Logger } from "pino";
import type { ServedModel } from "../generation/served-model.ts";
import { BatchApiError } from "./errors.ts";
import type { BatchService } from "./service.ts";

export interface QueueOptions {
  queueRedisUrl?: string;
}

/** Gives the model its `batches` if there is a queue, and starts on the work that waits there. */
export async function openBatches(model: ServedModel, { queueRedisUrl }: QueueOptions, logger: Logger): Promise<void> {
  if (!queueRedisUrl) return;
  const { BatchService } = await import("./service.ts");
  const batches = await BatchService.open(model, queueRedisUrl, logger);
  model.batches = batches;
  model.waitingElsewhere = () => batches.runner.waitingLines;
}

export function batchesOf({ batches }: ServedModel): BatchService {
  if (batches) return batches;
  const remedy = "Start the server with --queue-redis-url redis://HOST:PORT.";
  throw new BatchApiError("no-queue", `Files and batches need a Redis to keep them in. ${remedy}`);
}
