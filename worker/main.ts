// One rank. It lives exactly as long as the command that started it, and as its link to the coordinator.
import { takeRankTask } from "../common/ranks/rank-process.ts";
import { serveRank } from "./serve-rank.ts";

const task = takeRankTask();
if ("join" in task) void serveRank(task.join, task);
else void import("./selftest/rank.ts").then(({ testRank }) => testRank(task.selftest, task));
