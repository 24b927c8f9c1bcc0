import { setMaxListeners } from "node:events";
import { constants as system } from "node:os";
import { UserError } from "../../common/errors.ts";
import { readProseFile } from "../../common/text-file.ts";
import type { EvalFlags } from "../eval.ts";
import { choosePolicies } from "./policies.ts";
import { readPromptFile } from "./prompt-file.ts";
import { reportFolder } from "./report/folder.ts";
import { formatHtml } from "./report/html.ts";
import { summarise } from "./report/summary.ts";
import { formatText } from "./report/tables.ts";
import { evaluate, type Inputs } from "./run.ts";

async function readInputs({ policy, budgets, text: textPath, prompts }: EvalFlags): Promise<Inputs> {
  const policies = choosePolicies(policy, budgets);
  const text = textPath && (await readProseFile(textPath)).trim();
  if (text === "") throw new UserError(`${textPath} holds no text`);
  return { policies, text, promptFile: prompts ? await readPromptFile(prompts) : undefined };
}

export async function runEval(flags: EvalFlags): Promise<void> {
  const inputs = await readInputs(flags);
  const save = flags.out ? await reportFolder("--out", flags.out) : undefined;

  const stop = new AbortController();
  // Each request in flight listens.
  setMaxListeners(0, stop.signal);
  for (const signal of ["SIGINT", "SIGTERM"] as const) {
    process.on(signal, () => {
      process.exitCode = 128 + system.signals[signal];
      stop.abort("it was interrupted");
    });
  }
  const evaluation = await evaluate(flags, inputs, stop).catch((error) => {
    if (!stop.signal.aborted) throw error;
  });
  if (!evaluation) return;
  if (evaluation.stopped) {
    process.stderr.write(`headshard: the evaluation stopped early: ${evaluation.stopped}\n`);
    process.exitCode ??= 1;
  }
  // An earlier report in the folder is worth more than an empty one.
  if (evaluation.measurements.length === 0) return;

  const report = summarise(evaluation);
  try {
    await save?.(report, formatHtml(report));
  } finally {
    console.log(flags.json ? JSON.stringify(report) : formatText(report));
  }
}
