import { messageOf } from "./errors.ts";

export interface LoggedFault {
  type: string;
  code?: string;
  message: string;
  stack: string[];
}

/** From a message's first quotation mark to its last. An apostrophe inside a word opens nothing. */
const QUOTATION = /(?<!\w)["'`].*["'`]/s;

export function withoutUrlPasswords(text: string): string {
  return text.replace(/:\/\/[^\s/"]*@/g, "://***@");
}

/**
 * As much of an unexpected error as a log may hold. Parsers quote their input in messages, and a Redis client hangs a
 * command's arguments on its errors, so quotations and other fields are left out.
 */
export function loggableFault(error: unknown): LoggedFault {
  const whole = messageOf(error);
  const message = withoutUrlPasswords(whole.replace(QUOTATION, "[quotation removed]"));
  if (!(error instanceof Error)) return { type: typeof error, message, stack: [] };
  const frames = (error.stack ?? "").replace(whole, "").match(/(?<=^ {4}at ).*/gm) ?? [];
  return { type: error.name, code: (error as NodeJS.ErrnoException).code, message, stack: frames };
}
