import { setMaxListeners } from "node:events";
import { access, constants, mkdir, writeFile } from "node:fs/promises";
import { constants as system } from "node:os";
import { join } from "node:path";
import { messageOf, UserError } from "../../common/errors.ts";
import { readProseFile } from "../../common/text-file.ts";
import type { EvalFlags } from "../eval.ts";
import { choosePolicies } from "./policies.ts";
import { readPromptFile } from "./prompt-file.ts";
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

async function writeInto(folder: string, files: Record<string, string>): Promise<void> {
  try {
    await mkdir(folder, { recursive: true });
    await access(folder, constants.W_OK);
    for (const [name, content] of Object.entries(files)) await writeFile(join(folder, name), content);
  } catch (error) {
    throw new UserError(`cannot write to the folder --out ${folder}: ${messageOf(error)}`);
  }
}

export async function runEval(flags: EvalFlags): Promise<void> {
  const inputs = await readInputs(flags);
  // Better to find out now than after minutes of measuring.
  if (flags.out) await writeInto(flags.out, {});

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
    if (!flags.out) return;
    const files = { "report.json": `${JSON.stringify(report, null, 2)}\n`, "report.html": formatHtml(report) };
    await writeInto(flags.out, files);
    process.stderr.write(`Wrote report.json and report.html in ${flags.out}\n`);
  } finally {
    console.log(flags.json ? JSON.stringify(report) : formatText(report));
  }
}
