// One rank, started by the coordinator. It lives exactly as long as the coordinator does.
import { messageOf } from "../common/errors.ts";
import type { JoinResponse } from "../proto/generated/headshard/worker/v1/worker.ts";
import { type CoordinatorLink, dialCoordinator } from "./coordinator-link.ts";
import { loadRank } from "./load-rank.ts";
import type { Rank } from "./rank.ts";

const SHARED_MEMORY_DESCRIPTOR = 3;

/** Handles the coordinator's messages one at a time, in order. */
function serve(link: CoordinatorLink, index: number): void {
  let rank: Rank | undefined;
  let previous = Promise.resolve();

  async function handle({ assignment, plan }: JoinResponse): Promise<void> {
    if (link.writableEnded) return;
    try {
      if (assignment) {
        const loaded = await loadRank(assignment, index, SHARED_MEMORY_DESCRIPTOR);
        rank = loaded.rank;
        link.write({ ready: loaded.ready });
      } else if (plan && rank) {
        link.write({ result: await rank.step(plan) });
      }
    } catch (error) {
      // Exiting now could lose the message. The coordinator ends the process once it has read it.
      link.end({ failure: messageOf(error) });
    }
  }

  link.on("data", (message: JoinResponse) => {
    previous = previous.then(() => handle(message));
  });
}

const { HEADSHARD_WORKER_COORDINATOR = "", HEADSHARD_WORKER_RANK, HEADSHARD_WORKER_SECRET = "" } = process.env;
const index = Number(HEADSHARD_WORKER_RANK);
const exit = () => process.exit();

// Ctrl-C reaches the whole process group, but it is the coordinator that decides when ranks stop.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => {});
// The pipe closes even when the coordinator is killed outright.
process.stdin.on("close", exit).resume();

const link = dialCoordinator(HEADSHARD_WORKER_COORDINATOR).on("end", exit).on("error", exit);
link.write({ hello: { rank: index, pid: process.pid, secret: HEADSHARD_WORKER_SECRET } });
serve(link, index);
