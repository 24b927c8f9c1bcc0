import { existsSync } from "node:fs";
import { isIP } from "node:net";
import { Command, InvalidArgumentError } from "commander";

import type { Logger } from "pino";
import { UserError } from "../common/errors.ts";
import { addressOfPeer } from "../common/grpc-security.js";
import { glooAddonPath, readManifest } from "../common/installation.ts";

import type { JoinSettings } from "../common/ranks/settings.ts";
import { checkDriver, chooseDevice } from "./device-choice.ts";
import { addModelFlags, fetchModel, type ModelFlags } from "./flags/model.ts";
import {
  type DeviceFlag,
  deviceOption,
  logLevelOption,
  shutdownTimeoutOption,
  threadsOption,
  timeoutOption,
} from "./flags/ranks.ts";
import { integer, notBlank } from "./flags/values.ts";
import { addWorkerLinkFlags, readWorkerLink, type WorkerLinkFlags } from "./flags/worker-link.ts";
import type { BuildRanks } from "./serve.ts";
import type { Supervisor } from "./worker/supervisor.ts";

interface WorkerFlags extends ModelFlags, WorkerLinkFlags {
  coordinator?: string;
  coordinatorPool?: string;
  group?: string;
  healthHost: string;
  healthPort?: number;
  shutdownTimeout: number;
  localRanks: number;
  device: DeviceFlag;
  threads?: number;
  collectiveAddress?: string;
  collectiveTimeout: number;
  logLevel: string;
}

function hostAndPort(text: string): string {
  const port = Number(/^(?:\[[\da-f:.]+\]|[\w.-]+):(\d+)$/i.exec(text)?.[1]);
  if (port >= 1 && port <= 65_535) return text;
  throw new InvalidArgumentError("Expected HOST:PORT, such as head:50052 or [::1]:50052.");
}

function ownAddress(text: string): string {
  if (isIP(text) && /[1-9a-f]/i.test(text)) return text;
  throw new InvalidArgumentError("Expected an IP address of this host that the other workers can reach.");
}

function groupName(text: string): string {
  if (/^[a-z\d][\w.-]{0,252}$/i.test(text)) return text;
  throw new InvalidArgumentError("Expected a name of letters, digits, dots, dashes and underscores.");
}

function whereToJoin({ coordinator, coordinatorPool, group }: WorkerFlags) {
  if (coordinator && coordinatorPool) throw new UserError("give --coordinator or --coordinator-pool, not both");
  if (coordinator) return { coordinator, group };
  if (!coordinatorPool) throw new UserError("say where the coordinator listens for workers: --coordinator HOST:PORT");
  if (!group) throw new UserError("--coordinator-pool needs --group, so that a group's workers choose alike");
  return { coordinator: coordinatorPool, coordinatorName: addressOfPeer(coordinatorPool), group };
}

async function joinSettings(flags: WorkerFlags, buildRanks: BuildRanks, logger: Logger) {
  const { localRanks, threads, collectiveAddress } = flags;
  const [{ openCheckpoint }, { fingerprintOf }] = await Promise.all([
    import("../common/checkpoint/open.ts"),
    import("../common/checkpoint/fingerprint.ts"),
  ]);
  const checkpoint = await openCheckpoint(await fetchModel(flags));
  const { device, explanation } = await chooseDevice(flags.device, localRanks, buildRanks);
  await buildRanks(flags.device === "cuda" ? undefined : "gloo");
  if (explanation) logger.info(explanation);
  return {
    ...{ threads, collectiveAddress },
    version: readManifest().version,
    modelPath: checkpoint.path,
    modelFingerprint: fingerprintOf(checkpoint),
    // Under `auto`, a host with GPUs can still join a group on CPUs.
    devices: flags.device === "auto" && device === "cuda" ? ["cuda", "cpu"] : [device],
    hasGloo: existsSync(glooAddonPath),
    silenceMs: flags.collectiveTimeout * 1000,
  } satisfies Partial<JoinSettings>;
}

async function work(flags: WorkerFlags, buildRanks: BuildRanks): Promise<void> {
  const link = { ...(await readWorkerLink(flags)), ...whereToJoin(flags) };
  checkDriver(flags.device);
  const logger = (await import("./logger.ts")).createLogger(flags.logLevel);
  let supervisor: Supervisor | undefined;
  if (flags.healthPort) {
    const { serveWorkerHealth } = await import("./worker/health.ts");
    await serveWorkerHealth(flags.healthHost, flags.healthPort, () => supervisor?.isReady ?? false);
  }
  const join = { ...link, ...(await joinSettings(flags, buildRanks, logger)) };

  const { Supervisor } = await import("./worker/supervisor.ts");
  const [drain, stop] = [new AbortController(), new AbortController()];
  process.on("SIGTERM", () => drain.abort()).on("SIGINT", () => stop.abort());
  drain.signal.onabort = () => logger.info(`stopping: running requests have ${flags.shutdownTimeout} s to finish`);
  const ending = { shutdownTimeoutMs: 1000 * flags.shutdownTimeout, drain: drain.signal, stop: stop.signal };
  const pool = flags.coordinatorPool ? {} : undefined;
  supervisor = new Supervisor({ localRanks: flags.localRanks, join, pool, ...ending }, logger);
  await supervisor.run();
  process.exit(0);
}

export function workerCommand(buildRanks: BuildRanks): Command {
  return addWorkerLinkFlags(addModelFlags(new Command("worker")))
    .description("run ranks for a coordinator")
    .option("--coordinator <host:port>", "where the coordinator listens for workers", hostAndPort)
    .option("--coordinator-pool <host:port>", "a name with one address for each of several coordinators", hostAndPort)
    .option("--group <name>", "workers with the same name form one replica", groupName)
    .option("--local-ranks <count>", "ranks to run on this host", integer(1, 1024), 1)
    .addOption(deviceOption())
    .addOption(threadsOption())
    .option(
      "--collective-address <ip>",
      "where CPU ranks listen for one another (default: the address that reaches the coordinator)",
      ownAddress,
    )
    .addOption(timeoutOption("longest silence from the coordinator"))
    .addOption(shutdownTimeoutOption())
    .option("--health-port <port>", "serve /health and /health/live for probes", integer(1, 65_535))
    .option("--health-host <host>", "address of --health-port", notBlank, "127.0.0.1")
    .addOption(logLevelOption("info"))
    .action((_model, flags: WorkerFlags) => work(flags, buildRanks));
}
