// The flags that say who may call a server, and those with which a client shows that it may.
import { type Command, Option } from "commander";
import { UserError } from "../../common/errors.ts";
import { readTextFile } from "../../common/text-file.ts";
import type { TlsFiles, TlsMaterial } from "../../common/tls-files.ts";
import type { ServerTls } from "../../coordinator/access.ts";
import { integer, notBlank } from "./values.ts";

interface KeyFlags {
  apiKey?: string | string[];
  apiKeyFile?: string;
}

export interface AccessFlags extends KeyFlags {
  sslCertfile?: string;
  sslKeyfile?: string;
  sslCaCerts?: string;
  sslCertReqs?: number;
}

export interface ServerAccess {
  apiKey: string[];
  tls: ServerTls | undefined;
}

export interface CredentialFlags extends KeyFlags {
  tlsCaCerts?: string;
  tlsCertfile?: string;
  tlsKeyfile?: string;
}

export interface Credentials {
  apiKey?: string;
  /** Present if any file was given. */
  tls?: TlsMaterial;
}

/** By the numbers of Python's `ssl` module, which vLLM takes. */
const CLIENT_CERTIFICATES = ["ignored", "optional", "required"] as const;

function addKeyFlags(command: Command, description: string): Command {
  const oneOrMore = (text: string, earlier: string | string[] | undefined) =>
    earlier === undefined ? notBlank(text) : [earlier, notBlank(text)].flat();
  return command
    .addOption(new Option("--api-key <key>", description).argParser(oneOrMore))
    .option("--api-key-file <file>", "file of API keys, one on each line", notBlank);
}

export function addAccessFlags(command: Command): Command {
  return addKeyFlags(command, "key that clients must send as a bearer token; may be repeated")
    .option("--ssl-certfile <file>", "PEM certificate chain, which turns on TLS for HTTP and gRPC", notBlank)
    .option("--ssl-keyfile <file>", "its PEM private key (default: in --ssl-certfile)", notBlank)
    .option("--ssl-ca-certs <file>", "PEM authorities that sign the clients' certificates", notBlank)
    .option(
      "--ssl-cert-reqs <0|1|2>",
      "clients' certificates are ignored (default), optional or required",
      integer(0, 2),
    );
}

/** Not `--ssl-*`, since a client may share the server's variables and config file. */
export function addCredentialFlags(command: Command): Command {
  return addKeyFlags(command, "the server's API key")
    .option("--tls-ca-certs <file>", "PEM authorities that sign the server's certificate (default: Node's)", notBlank)
    .option("--tls-certfile <file>", "PEM certificate to show to the server", notBlank)
    .option("--tls-keyfile <file>", "its PEM private key (default: in --tls-certfile)", notBlank);
}

async function readKeys({ apiKey = [], apiKeyFile }: KeyFlags): Promise<string[]> {
  if (!apiKeyFile) return [apiKey].flat();
  const lines = (await readTextFile(apiKeyFile)).split("\n");
  const keys = lines.map((line) => line.trim()).filter(Boolean);
  if (keys.length === 0) throw new UserError(`--api-key-file: ${apiKeyFile} holds no key`);
  return [apiKey, keys].flat();
}

async function readTls(files: TlsFiles, flagPrefix: string): Promise<TlsMaterial | undefined> {
  if (!Object.values(files).some(Boolean)) return undefined;
  return (await import("../../common/tls-files.ts")).readTlsFiles(files, flagPrefix);
}

export async function readAccess(flags: AccessFlags): Promise<ServerAccess> {
  const { sslCertfile: certfile, sslKeyfile: keyfile, sslCaCerts: caCerts, sslCertReqs = 0 } = flags;
  if (sslCertReqs > 0 && !caCerts) throw new UserError(`--ssl-cert-reqs ${sslCertReqs} needs --ssl-ca-certs`);
  if (caCerts && !certfile) throw new UserError("--ssl-ca-certs needs --ssl-certfile");
  const { cert, key, ca } = (await readTls({ certfile, keyfile, caCerts }, "--ssl")) ?? {};
  const tls = cert && key && { cert, key, ca, clientCertificates: CLIENT_CERTIFICATES[sslCertReqs] };
  return { apiKey: await readKeys(flags), tls };
}

/** Of several keys it takes the last, which in a rotation is the newest. */
export async function readCredentials(flags: CredentialFlags): Promise<Credentials> {
  const { tlsCertfile: certfile, tlsKeyfile: keyfile, tlsCaCerts: caCerts } = flags;
  const apiKey = (await readKeys(flags.apiKey ? { apiKey: flags.apiKey } : flags)).at(-1);
  if (apiKey && /[^ -~]/.test(apiKey)) throw new UserError("--api-key may hold only printable ASCII characters");
  return { apiKey, tls: await readTls({ certfile, keyfile, caCerts }, "--tls") };
}
