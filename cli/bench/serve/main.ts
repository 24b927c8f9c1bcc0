import { setMaxListeners } from "node:events";
import { constants, cpus } from "node:os";
import { UserError } from "../../../common/errors.ts";
import { reportFolder } from "../../eval/report/folder.ts";
import type { BuildRanks } from "../../serve.ts";
import type { ServeBenchFlags } from "./command.ts";
import { formatHtml } from "./html.ts";
import { formatText, type Report } from "./report.ts";
import type { Forwarded } from "./serve-flags.ts";
import { runningServer, startedServers } from "./subjects.ts";
import { sweep } from "./sweep.ts";

/** The first signal ends the measuring, and the runs so far are still reported. With no run to lose it just exits. */
function interruption(report: Report): AbortSignal {
  const stop = new AbortController();
  // Each request in flight listens.
  setMaxListeners(0, stop.signal);
  for (const signal of ["SIGINT", "SIGTERM"] as const) {
    process.on(signal, () => {
      process.exitCode = 128 + constants.signals[signal];
      if (report.runs.length === 0) process.exit();
      report.stopped = "it was interrupted";
      stop.abort();
    });
  }
  return stop.signal;
}

export async function benchServe(flags: ServeBenchFlags, forwarded: Forwarded, buildRanks: BuildRanks): Promise<void> {
  const save = flags.resultDir ? await reportFolder("--result-dir", flags.resultDir) : undefined;
  const starts = !flags.baseUrl && !flags.address;
  const report: Report = {
    model: "",
    ...(starts && { cpu: cpus()[0]?.model, serve_flags: forwarded.flags }),
    seed: flags.seed,
    percentiles: flags.metricPercentiles.toSorted((a, b) => a - b),
    objectives_ms: flags.goodput ?? {},
    scenarios: [],
    runs: [],
  };
  const signal = interruption(report);
  try {
    for await (const subject of starts ? startedServers(flags, forwarded, buildRanks) : runningServer(flags)) {
      if (!signal.aborted) await sweep(subject, flags, report, signal).finally(() => subject.target.close());
      if (signal.aborted) break;
    }
  } catch (error) {
    if (!(error instanceof UserError) || report.runs.length === 0) throw error;
    report.stopped ??= error.message;
  }
  const failed = report.runs.reduce((total, run) => total + run.failed, 0);
  if (report.stopped) console.error(`headshard: the benchmark stopped early: ${report.stopped}`);
  else if (failed > 0) console.error(`headshard: ${failed} of the requests failed`);
  if (report.stopped || failed > 0) process.exitCode ??= 1;
  console.log(flags.json ? JSON.stringify(report) : formatText(report));
  await save?.(report, formatHtml(report));
}
