import { Command, InvalidArgumentError } from "commander";
import { DEFAULT_BUDGETS, DEFAULT_POLICIES } from "./eval/defaults.ts";
import { TASK_NAMES, type TaskName } from "./eval/tasks.ts";
import { addCredentialFlags, type CredentialFlags } from "./flags/access.ts";
import { checked, decimal, integer, listOf, notBlank, repeatable, serverUrl, size } from "./flags/values.ts";

export interface EvalFlags extends CredentialFlags {
  url: string;
  policy?: string[];
  budgets?: number[];
  tasks?: TaskName[];
  lengths?: number[];
  depths: number[];
  samples: number;
  text?: string;
  passages: number;
  continuationTokens: number;
  prompts?: string;
  maxTokens: number;
  speedRuns: number;
  concurrency: number;
  seed: number;
  out?: string;
  json?: boolean;
}

const DEFAULT_DEPTHS = [0.1, 0.5, 0.9];
const SHORTEST = 16;
/** A longer list of token ids may not fit in a request. */
const LONGEST = 2 ** 20;

const budget = checked(decimal, (value) => value > 0, "fractions of the context, or numbers of entries, above 0");
const depth = checked(decimal, (value) => value >= 0 && value <= 1, "fractions from 0 to 1");
const length = checked(size(LONGEST), (value) => value >= SHORTEST, `lengths of at least ${SHORTEST} tokens`);

function task(text: string): TaskName[] {
  const named = TASK_NAMES.filter((name) => name === text);
  if (named.length > 0 || text === "none") return named;
  throw new InvalidArgumentError(`The tasks are ${TASK_NAMES.join(", ")}; or give none.`);
}

export function evalCommand(): Command {
  const defaults = `${DEFAULT_POLICIES.join(" and ")} at ${DEFAULT_BUDGETS.join(" and ")}`;
  return addCredentialFlags(new Command("eval"))
    .description("measure what policies cost in quality, and save in memory and time, on a running server")
    .option("--url <url>", "the server's HTTP address", serverUrl, "http://127.0.0.1:8000")
    .option(
      "--policy <spec>",
      `a policy to compare with dense, such as snapkv:budget=0.25; may be repeated (default: ${defaults})`,
      repeatable,
    )
    .option("--budgets <list>", "run each policy that takes a budget, and has none, at each of these", listOf(budget))
    .option("--tasks <list>", `some of ${TASK_NAMES.join(", ")}, or none (default: all)`, listOf(task))
    .option("--lengths <list>", "prompt lengths in tokens (default: two at which dense succeeds)", listOf(length))
    .option("--depths <list>", "where a task's answer lies, from 0 to 1", listOf(depth, DEFAULT_DEPTHS), DEFAULT_DEPTHS)
    .option("--samples <count>", "prompts for each task, length and depth", integer(1, 10_000), 2)
    .option("--text <file>", "prose for perplexity and for the tasks' filler (default: generated)", notBlank)
    .option("--passages <count>", "passages to score at each length", integer(0, 10_000), 4)
    .option("--continuation-tokens <count>", "tokens scored at the end of a passage", integer(1, LONGEST), 64)
    .option("--prompts <file>", "JSONL of prompt or messages, with an optional answer and continuation", notBlank)
    .option("--max-tokens <count>", "longest reply to a line of --prompts", size(LONGEST), 64)
    .option("--speed-runs <count>", "timed requests for each policy and length; 0 skips them", integer(0, 1000), 3)
    .option("--concurrency <count>", "prompts in flight while quality is measured", integer(1, 256), 1)
    .option("--seed <integer>", "chooses the generated prompts and the passages", integer(0), 0)
    .option("--out <folder>", "also write report.json and report.html there", notBlank)
    .option("--json", "print the report as JSON")
    .action(async (flags: EvalFlags) => (await import("./eval/main.ts")).runEval(flags));
}
