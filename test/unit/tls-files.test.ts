import { createPrivateKey, X509Certificate } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { UserError } from "../../common/errors.ts";
import { readTlsFiles, type TlsFiles } from "../../common/tls-files.ts";
import { makeCertificates } from "../support/certificates.ts";

const folder = mkdtempSync(join(tmpdir(), "headshard-tls-"));
afterAll(() => rmSync(folder, { recursive: true }));
const { ca, server, client } = makeCertificates(folder);
const [caText, certText, keyText] = [ca, server.certfile, server.keyfile].map((path) => readFileSync(path, "utf8"));

function saved(name: string, content: string | Buffer): string {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

test("a chain and its key may share one file, as Windows saves it", async () => {
  const text = `\ufeff${keyText}\n${certText}\n${caText}`.replaceAll("\n", "\r\n");
  const files = { certfile: saved("all.pem", Buffer.from(text, "utf16le")), caCerts: ca };
  const material = await readTlsFiles(files, "--ssl");
  expect([material.cert, material.key, material.ca].map(String)).toEqual([certText + caText, keyText, caText]);
});

const locked = createPrivateKey(keyText).export({
  type: "pkcs8",
  format: "pem",
  cipher: "aes-128-cbc",
  passphrase: "p",
});

test.each<[TlsFiles, RegExp]>([
  [{ keyfile: server.keyfile }, /^--ssl-keyfile needs --ssl-certfile/],
  [{ certfile: server.certfile }, /^--ssl-keyfile: .* holds no PEM private key/],
  [{ ...server, keyfile: client.keyfile }, /^--ssl-keyfile: .* is not that of the first certificate/],
  [{ ...server, keyfile: saved("locked.key", locked) }, /^--ssl-keyfile: .* has a passphrase/],
  [{ ...server, certfile: server.keyfile }, /^--ssl-certfile: .* holds no PEM certificate/],
  [{ ...server, certfile: saved("a.der", new X509Certificate(certText).raw) }, /^--ssl-certfile: .* is not a PEM file/],
  [{ caCerts: saved("cut.pem", caText.replace(/\n.*\n/, "\n")) }, /^--ssl-ca-certs: .* is damaged/],
  [{ caCerts: join(folder, "absent") }, /^--ssl-ca-certs: .* no such file/],
])("a bad file is named with its flag: %#", async (files, message) => {
  const error = await readTlsFiles(files, "--ssl").catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UserError);
  expect(error.message).toMatch(message);
});
