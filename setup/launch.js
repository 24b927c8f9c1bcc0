import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { glooTargets } from "./gloo.js";
import { findLayout } from "./layout.js";
import { reportingFailure } from "./report.js";
import { ensureBuilt, isFresh } from "./target.js";
import { allTargets, cliTarget, cudaTarget, rankTargets } from "./targets.js";

export const layout = findLayout((candidate) => allTargets.every((target) => isFresh(target, candidate)));

/** @param {import("./target.js").Target[]} targets */
export function build(targets) {
  return reportingFailure(async () => {
    for (const target of targets) await ensureBuilt(target, layout);
  });
}

/**
 * Builds what is missing or stale, then runs the command line in this process.
 * @param {string[]} args
 */
export async function launch(args) {
  await build([cliTarget]);
  process.env.HEADSHARD_PACKAGE_ROOT = layout.root;
  process.env.HEADSHARD_BUILD_DIR = layout.build;
  /** @type {typeof import("../cli/main.ts")} */
  const cli = await import(pathToFileURL(join(layout.build, cliTarget.output)).href);
  const extraTargets = { cuda: () => [cudaTarget], gloo: glooTargets };
  await cli.main(args, (extra) => build([...rankTargets, ...(extra ? extraTargets[extra]() : [])]));
}
