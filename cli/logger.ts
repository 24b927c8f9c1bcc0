import { type Logger, pino } from "pino";
import { loggableFault, withoutPasswords } from "../common/redaction.ts";

function writeForPeople(line: string): void {
  const { level, time, msg = "", ...fields } = JSON.parse(line);
  const details = Object.keys(fields).length > 0 ? ` ${JSON.stringify(fields)}` : "";
  process.stderr.write(`${new Date(time).toTimeString().slice(0, 8)} ${level} ${msg}${details}\n`);
}

/** Logs to stderr: plain lines on a terminal, JSON lines elsewhere. */
export function createLogger(level: string): Logger {
  // A server outlives the reader of its log.
  process.stderr.on("error", () => {});
  return pino(
    {
      level,
      base: undefined,
      formatters: { level: (label) => ({ level: label }) },
      serializers: { err: loggableFault },
      hooks: { streamWrite: withoutPasswords },
    },
    process.stderr.isTTY ? { write: writeForPeople } : process.stderr,
  );
}
