import { Command } from "commander";
import { untilStarted } from "../coordinator/engine/until-started.ts";
import { readAccess } from "./flags/access.ts";
import { fetchModel } from "./flags/model.ts";
import { integer, notBlank } from "./flags/values.ts";
import { addWorkerLinkFlags, readWorkerLink, type WorkerLinkFlags } from "./flags/worker-link.ts";
import { addServeFlags, printAddresses, runServer, type ServeFlags } from "./serve.ts";

interface CoordinatorFlags extends ServeFlags, WorkerLinkFlags {
  workerHost?: string;
  workerPort: number;
}

async function coordinate(flags: CoordinatorFlags): Promise<void> {
  const workers = { host: flags.workerHost ?? flags.host, port: flags.workerPort, ...(await readWorkerLink(flags)) };
  const access = await readAccess(flags);
  const modelPath = await fetchModel(flags);
  const logger = (await import("./logger.ts")).createLogger(flags.logLevel);
  const devices = flags.device === "auto" ? (["cuda", "cpu"] as const) : [flags.device];
  const server = await runServer(flags, { ...access, modelPath, logger, workers, devices: [...devices] });
  printAddresses(server, flags);
  await untilStarted(server.engine);
}

export function coordinatorCommand(): Command {
  return addWorkerLinkFlags(addServeFlags(new Command("coordinator"), { ranks: 1, logLevel: "info" }))
    .description("serve a model with workers that are started apart")
    .option("--worker-host <host>", "address to listen on for workers (default: --host)", notBlank)
    .option("--worker-port <port>", "port for workers; 0 picks a free one", integer(0, 65_535), 50_052)
    .action((_model, flags: CoordinatorFlags) => coordinate(flags));
}
