import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { Client } from "../../../cli/eval/client.ts";
import { type AccessFlags, type CredentialFlags, readAccess, readCredentials } from "../../../cli/flags/access.ts";
import { connect } from "../../../cli/grpc-client.ts";
import { type CertificateFiles, makeCertificates } from "../../support/certificates.ts";
import { serveScript } from "../../support/scripted-apis.ts";
import { EOS, HELLO } from "../../support/toy-text-model.ts";

const folder = mkdtempSync(join(tmpdir(), "headshard-tls-"));
afterAll(() => rmSync(folder, { recursive: true }));
const ours = makeCertificates(folder);
const strangers = makeCertificates(folder, "stranger", "IP:127.0.0.2");
const identity = { sslCertfile: ours.server.certfile, sslKeyfile: ours.server.keyfile };
const trusting = { tlsCaCerts: ours.ca };
const showing = ({ certfile, keyfile }: CertificateFiles) => ({
  ...trusting,
  tlsCertfile: certfile,
  tlsKeyfile: keyfile,
});

/** Gives a function that says what our HTTP client and our gRPC client get: an answer, or their error's message. */
async function serveTls(flags: AccessFlags = {}) {
  const { tls } = await readAccess({ ...identity, ...flags });
  const { httpAddress, grpcAddress } = await serveScript({ tokens: [HELLO, EOS] }, "k", tls);
  expect(httpAddress).toMatch(/^https:/);
  return async (files: CredentialFlags) => {
    const credentials = { apiKey: "k", ...files };
    const http = new Client(httpAddress, await readCredentials(credentials), new AbortController().signal);
    const grpc = await connect({ address: grpcAddress, ...credentials });
    const replies = [http.generate([97], 4, {}), grpc.generate({ prompt: "a" }, {}, () => {})];
    const outcomes = await Promise.all(replies.map((reply) => reply.then(({ text }) => text, String)));
    grpc.close();
    return outcomes;
  };
}

const served = ["Hello", "Hello"];
const failed = [expect.stringMatching(/^Error/), expect.stringMatching(/^Error/)];

test("our clients reach a server with a private authority, and otherwise name the flag", async () => {
  const ask = await serveTls();
  expect(await ask(trusting)).toEqual(served);
  const advice = [expect.stringContaining("--tls-ca-certs"), expect.stringContaining("--tls-ca-certs")];
  expect(await ask({ tlsCaCerts: strangers.ca })).toEqual(advice);
  expect(await ask({})).toEqual(advice);
});

test("they refuse a trusted certificate for another address", async () => {
  const ask = await serveTls({ sslCertfile: strangers.server.certfile, sslKeyfile: strangers.server.keyfile });
  expect(await ask({ tlsCaCerts: strangers.ca })).toEqual(Array(2).fill(expect.stringContaining("does not match")));
});

test("--ssl-cert-reqs 2 lets in only the authority's clients", async () => {
  const ask = await serveTls({ sslCaCerts: ours.ca, sslCertReqs: 2 });
  expect(await ask(showing(ours.client))).toEqual(served);
  expect(await ask(trusting)).toEqual(failed);
  expect(await ask(showing(strangers.client))).toEqual(failed);
});

test("--ssl-cert-reqs 1 needs no certificate, and over HTTP refuses a bad one", async () => {
  const ask = await serveTls({ sslCaCerts: ours.ca, sslCertReqs: 1 });
  expect(await ask(showing(ours.client))).toEqual(served);
  expect(await ask(trusting)).toEqual(served);
  expect(await ask(showing(strangers.client))).toEqual([failed[0], served[1]]);
});

test("flags that cannot work together are refused", async () => {
  await expect(readAccess({ ...identity, sslCertReqs: 2 })).rejects.toThrow("--ssl-cert-reqs 2 needs --ssl-ca-certs");
  await expect(readAccess({ sslCaCerts: ours.ca })).rejects.toThrow("--ssl-ca-certs needs --ssl-certfile");
});

test("a file of keys adds to the flag's, however it was saved, and must hold one", async () => {
  const apiKeyFile = join(folder, "keys");
  writeFileSync(apiKeyFile, Buffer.from("\ufeffb\r\n\r\n c \r\n", "utf16le"));
  expect((await readAccess({ apiKey: "a", apiKeyFile })).apiKey).toEqual(["a", "b", "c"]);
  expect((await readCredentials({ apiKeyFile })).apiKey).toBe("c");
  writeFileSync(apiKeyFile, "\n");
  await expect(readAccess({ apiKeyFile })).rejects.toThrow("holds no key");
});
