import { messageOf } from "./errors.ts";

export interface LoggedFault {
  type: string;
  code?: string;
  message: string;
  stack: string[];
}

/** From a message's first quotation mark to its last. An apostrophe inside a word opens nothing. */
const QUOTATION = /(?<!\w)["'`].*["'`]/s;

/** Those in URLs, and the one that a Redis repeats if it does not know the command that logs in. Keeps JSON valid. */
export function withoutPasswords(text: string): string {
  return text.replace(/:\/\/[^\s/"]*@/g, "://***@").replace(/(?<=with args beginning with:)(?:[^"\\]|\\.)*/g, " ***");
}

/**
 * As much of an unexpected error as a log may hold. Parsers quote their input in messages, and a Redis client hangs a
 * command's arguments on its errors, so quotations and other fields are left out.
 */
export function loggableFault(error: unknown): LoggedFault {
  const whole = messageOf(error);
  const message = withoutPasswords(whole.replace(QUOTATION, "[quotation removed]"));
  if (!(error instanceof Error)) return { type: typeof error, message, stack: [] };
  const frames = (error.stack ?? "").replace(whole, "").match(/(?<=^ {4}at ).*/gm) ?? [];
  return { type: error.name, code: (error as NodeJS.ErrnoException).code, message, stack: frames };
}
