import { UserError } from "../../common/errors.ts";

export class InvalidRequestError extends UserError {
  /** The request field at fault. */
  readonly param: string | undefined;

  constructor(message: string, param?: string) {
    super(message);
    this.param = param;
  }
}

export class UnknownModelError extends UserError {}

export function checkCount(count: number, limit: number, param: string): void {
  if (count > limit) throw new InvalidRequestError(`${param} has ${count} entries; the limit is ${limit}.`, param);
}

/** Quotes a client's text in a message, cut short because a gRPC status has to fit in a header. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > 100 ? `${text.slice(0, 100)}...` : text);
}
