import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { createSecureContext } from "node:tls";
import { messageOf, UserError } from "./errors.ts";
import { readTextFile } from "./text-file.ts";

/** Paths of PEM files. */
export interface TlsFiles {
  /** Its own certificate, then any intermediate ones. It may hold the key too. */
  certfile?: string;
  keyfile?: string;
  /** The authorities that sign the other end's certificate. */
  caCerts?: string;
}

/** PEM, under the names that node:tls takes. `cert` and `key` come together. */
export interface TlsMaterial {
  cert?: Buffer;
  key?: Buffer;
  ca?: Buffer;
}

const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----/g;

/** Reads and checks the files that are given. Errors name the flags `PREFIX-certfile`, `-keyfile` and `-ca-certs`. */
export async function readTlsFiles({ certfile, keyfile, caCerts }: TlsFiles, flagPrefix: string): Promise<TlsMaterial> {
  const [certFlag, keyFlag, caFlag] = ["certfile", "keyfile", "ca-certs"].map((name) => `${flagPrefix}-${name}`);
  if (keyfile && !certfile) throw new UserError(`${keyFlag} needs ${certFlag}`);
  const ca = caCerts ? toPem(await readCertificates(caCerts, caFlag)) : undefined;
  if (!certfile) return { ca };

  const chain = await readCertificates(certfile, certFlag);
  const key = await readKey(keyfile ?? certfile, keyFlag);
  if (!chain[0].checkPrivateKey(key)) {
    throw new UserError(
      `${keyFlag}: the key in ${keyfile ?? certfile} is not that of the first certificate in ${certfile}`,
    );
  }
  const material = { cert: toPem(chain), key: Buffer.from(key.export({ type: "pkcs8", format: "pem" })), ca };
  try {
    createSecureContext(material);
  } catch (error) {
    throw new UserError(`${certFlag}: TLS cannot use ${certfile}: ${messageOf(error)}`);
  }
  return material;
}

async function readCertificates(path: string, flag: string): Promise<X509Certificate[]> {
  const blocks = (await readPem(path, flag)).match(CERTIFICATE);
  if (!blocks) throw new UserError(`${flag}: ${path} holds no PEM certificate`);
  try {
    return blocks.map((block) => new X509Certificate(block));
  } catch {
    throw new UserError(`${flag}: a certificate in ${path} is damaged`);
  }
}

async function readKey(path: string, flag: string): Promise<KeyObject> {
  const text = await readPem(path, flag);
  if (/BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED/.test(text)) {
    throw new UserError(`${flag}: the key in ${path} has a passphrase; remove it with \`openssl pkey\``);
  }
  try {
    return createPrivateKey(text);
  } catch {
    throw new UserError(`${flag}: ${path} holds no PEM private key`);
  }
}

function readPem(path: string, flag: string): Promise<string> {
  return readTextFile(path).catch((error) => {
    const isBinary = !messageOf(error).startsWith("Cannot read");
    throw new UserError(`${flag}: ${isBinary ? `${path} is not a PEM file` : messageOf(error)}`);
  });
}

function toPem(certificates: X509Certificate[]): Buffer {
  return Buffer.from(certificates.join(""));
}
