import { type SpawnOptions, spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { UserError } from "../../common/errors.ts";

const KEPT_ERROR_CHARACTERS = 4096;

interface Options extends Pick<SpawnOptions, "cwd" | "env"> {
  input?: string;
  onLine?(line: string): void;
}

/** Runs a program to its end, or to this process's. The result is why it failed, if it did. */
export function failureOf(program: string, args: string[], options: Options = {}): Promise<string | undefined> {
  const { input, onLine, cwd, env } = options;
  return new Promise((settle, reject) => {
    const child = spawn(program, args, { cwd, env });
    const stop = () => child.kill();
    process.on("exit", stop);
    let errors = "";
    child.stderr.setEncoding("utf8").on("data", (text) => {
      errors = (errors + text).slice(-KEPT_ERROR_CHARACTERS);
    });
    createInterface(child.stdout).on("line", (line) => onLine?.(line));
    // A program that leaves before it has read everything is judged by its exit.
    child.stdin.on("error", () => {}).end(input);
    child.on("error", ({ code, message }: NodeJS.ErrnoException) => {
      reject(new UserError(`cannot run ${program}: ${code === "ENOENT" ? "there is no such program" : message}`));
    });
    child.on("close", (code, signal) => {
      process.off("exit", stop);
      if (code === 0) return settle(undefined);
      if (signal) return settle(`it got ${signal}${signal === "SIGKILL" ? ", perhaps for lack of memory" : ""}`);
      settle(errors.trim().split("\n").slice(-3).join("\n") || `it exited with code ${code}`);
    });
  });
}
