import { existsSync } from "node:fs";
import { isIP } from "node:net";
import { Command, InvalidArgumentError } from "commander";
import type { Logger } from "pino";
import { UserError } from "../common/errors.ts";
import { glooAddonPath, readManifest } from "../common/installation.ts";
import { spawnRanks } from "../common/ranks/rank-process.ts";
import type { JoinSettings, RankNotice } from "../common/ranks/settings.ts";
import { checkDriver, chooseDevice } from "./device-choice.ts";
import { addModelFlags, fetchModel, type ModelFlags } from "./flags/model.ts";
import {
  addSecretFlags,
  type DeviceFlag,
  deviceOption,
  logLevelOption,
  readSecret,
  type SecretFlags,
  threadsOption,
  timeoutOption,
} from "./flags/ranks.ts";
import { integer } from "./flags/values.ts";
import type { BuildRanks } from "./serve.ts";

interface WorkerFlags extends ModelFlags, SecretFlags {
  coordinator?: string;
  localRanks: number;
  device: DeviceFlag;
  threads?: number;
  collectiveAddress?: string;
  collectiveTimeout: number;
  logLevel: string;
}

const EXIT_GRACE_MS = 2000;

function hostAndPort(text: string): string {
  const port = Number(/^(?:\[[\da-f:.]+\]|[\w.-]+):(\d+)$/i.exec(text)?.[1]);
  if (port >= 1 && port <= 65_535) return text;
  throw new InvalidArgumentError("Expected HOST:PORT, such as head:50052 or [::1]:50052.");
}

function ownAddress(text: string): string {
  if (isIP(text) && /[1-9a-f]/i.test(text)) return text;
  throw new InvalidArgumentError("Expected an IP address of this host that the other workers can reach.");
}

/** Runs ranks until one ends or `stop` aborts, and then ends them all. Throws the cause, unless it was an orderly end. */
export async function superviseRanks(count: number, join: JoinSettings, logger: Logger, stop: AbortSignal) {
  const ranks = spawnRanks(count, { join });
  // A rank's last words count at once, since one that is stuck in a driver may never exit by itself.
  const failures = ranks.map(
    (rank, index) =>
      new Promise<string | undefined>((resolve) => {
        rank.onMessage(({ news, failure }: RankNotice) => {
          if (news) logger.info(news);
          if (failure) resolve(failure);
        });
        void rank.ended.then((ending) => resolve(rank.succeeded ? undefined : `local rank ${index} ${ending}`));
      }),
  );
  const stopped = new Promise<undefined>((resolve) => stop.addEventListener("abort", () => resolve(undefined)));
  const failure = await Promise.race([...failures, stopped]);
  await Promise.all(ranks.map((rank) => rank.stop(EXIT_GRACE_MS)));
  if (failure) throw new UserError(failure);
  if (!stop.aborted) logger.info("the coordinator has shut down");
}

async function work(flags: WorkerFlags, buildRanks: BuildRanks): Promise<void> {
  const { coordinator, localRanks, threads, collectiveAddress } = flags;
  const secret = await readSecret(flags);
  if (!coordinator) throw new UserError("say where the coordinator listens for workers: --coordinator HOST:PORT");
  checkDriver(flags.device);
  const [{ openCheckpoint }, { fingerprintOf }, { createLogger }] = await Promise.all([
    import("../common/checkpoint/open.ts"),
    import("../common/checkpoint/fingerprint.ts"),
    import("./logger.ts"),
  ]);
  const logger = createLogger(flags.logLevel);
  const checkpoint = await openCheckpoint(await fetchModel(flags));
  const { device, explanation } = await chooseDevice(flags.device, localRanks, buildRanks);
  await buildRanks(flags.device === "cuda" ? undefined : "gloo");
  if (explanation) logger.info(explanation);

  const stop = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => stop.abort());
  const join: JoinSettings = {
    ...{ coordinator, secret, threads, collectiveAddress },
    version: readManifest().version,
    modelPath: checkpoint.path,
    modelFingerprint: fingerprintOf(checkpoint),
    // Under `auto`, a host with GPUs can still join a group on CPUs.
    devices: flags.device === "auto" && device === "cuda" ? ["cuda", "cpu"] : [device],
    hasGloo: existsSync(glooAddonPath),
    silenceMs: flags.collectiveTimeout * 1000,
  };
  await superviseRanks(localRanks, join, logger, stop.signal);
}

export function workerCommand(buildRanks: BuildRanks): Command {
  return addSecretFlags(addModelFlags(new Command("worker")))
    .description("run ranks for a coordinator")
    .option("--coordinator <host:port>", "where the coordinator listens for workers", hostAndPort)
    .option("--local-ranks <count>", "ranks to run on this host", integer(1, 1024), 1)
    .addOption(deviceOption())
    .addOption(threadsOption())
    .option(
      "--collective-address <ip>",
      "where CPU ranks listen for one another (default: the address that reaches the coordinator)",
      ownAddress,
    )
    .addOption(timeoutOption("longest silence from the coordinator"))
    .addOption(logLevelOption("info"))
    .action((_model, flags: WorkerFlags) => work(flags, buildRanks));
}
