import { UserError } from "../../common/errors.ts";
import { batchLimits } from "./limits.ts";

/** A refusal that only files and batches have. Each protocol has a status for each kind. */
export class BatchApiError extends UserError {
  readonly kind: "no-queue" | "not-found" | "too-large";

  constructor(kind: BatchApiError["kind"], message: string) {
    super(message);
    this.kind = kind;
  }
}

export function fileTooLarge(): BatchApiError {
  return new BatchApiError("too-large", `The file is over the limit of ${batchLimits.fileBytes} bytes. Split it.`);
}
