/** A step of the set-up that failed for a reason the user can act on. */
export class SetupError extends Error {}

/** @param {string} message */
export function say(message) {
  process.stderr.write(`headshard: ${message}\n`);
}

/** @param {() => Promise<void>} work */
export async function reportingFailure(work) {
  try {
    await work();
  } catch (error) {
    if (!(error instanceof SetupError)) throw error;
    say(error.message);
    process.exit(1);
  }
}
