// How a coordinator and its workers prove themselves to each other.
import type { Command } from "commander";
import { UserError } from "../../common/errors.ts";
import type { JoinSettings } from "../../common/ranks/settings.ts";
import { readTextFile } from "../../common/text-file.ts";
import { notBlank } from "./values.ts";

export interface WorkerLinkFlags {
  workerSecret?: string;
  workerSecretFile?: string;
  workerSslCertfile?: string;
  workerSslKeyfile?: string;
  workerSslCaCerts?: string;
}

export function addWorkerLinkFlags(command: Command): Command {
  return command
    .option("--worker-secret <secret>", "secret that the coordinator and its workers share", notBlank)
    .option("--worker-secret-file <file>", "file that holds the secret", notBlank)
    .option("--worker-ssl-certfile <file>", "this side's certificate, for mutual TLS on the workers' link", notBlank)
    .option("--worker-ssl-keyfile <file>", "its key", notBlank)
    .option("--worker-ssl-ca-certs <file>", "the authority that signs both sides' certificates", notBlank);
}

async function readCertificates(flags: WorkerLinkFlags): Promise<JoinSettings["tls"]> {
  const { workerSslCertfile: certfile, workerSslKeyfile: keyfile, workerSslCaCerts: caCerts } = flags;
  if (!certfile && !keyfile && !caCerts) return undefined;
  const { readTlsFiles } = await import("../../common/tls-files.ts");
  const { cert, key, ca } = await readTlsFiles({ certfile, keyfile, caCerts }, "--worker-ssl");
  if (!cert || !key || !ca)
    throw new UserError("mutual TLS needs both --worker-ssl-certfile and --worker-ssl-ca-certs");
  return { cert: `${cert}`, key: `${key}`, ca: `${ca}` };
}

/** Space around the secret does not count, so a file's last line end is no part of it. Certificates can stand in for it. */
export async function readWorkerLink(flags: WorkerLinkFlags): Promise<Pick<JoinSettings, "secret" | "tls">> {
  const { workerSecret, workerSecretFile } = flags;
  if (workerSecret && workerSecretFile) throw new UserError("give --worker-secret or --worker-secret-file, not both");
  const secret = (workerSecretFile ? await readTextFile(workerSecretFile) : workerSecret)?.trim() ?? "";
  if (workerSecretFile && !secret) throw new UserError(`${workerSecretFile} holds no secret`);
  const tls = await readCertificates(flags);
  if (secret || tls) return { secret, tls };
  throw new UserError(
    "a coordinator and its workers need a shared secret or mutual TLS: give --worker-secret-file, --worker-secret, HEADSHARD_WORKER_SECRET or --worker-ssl-certfile",
  );
}
