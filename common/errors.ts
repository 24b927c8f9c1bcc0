/** Something the user can put right: a bad file, flag or port. Shown as one line, without a stack. */
export class UserError extends Error {}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
