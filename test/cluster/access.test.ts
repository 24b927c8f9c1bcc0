import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { makeCertificates } from "../support/certificates.ts";
import { HEADSHARD, runCommand, serveCommand } from "../support/command-line.ts";
import { fixturePath } from "../support/real-server.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

test("serve and generate meet over mutual TLS with a file of keys, and the log keeps their secrets", async () => {
  const folder = scratchFolder();
  const { ca, server, client } = makeCertificates(folder);
  const keys = join(folder, "keys");
  writeFileSync(keys, "SECRET-old\nSECRET-new\n");
  const tls = [`--ssl-certfile=${server.certfile}`, `--ssl-ca-certs=${ca}`, "--ssl-cert-reqs=2"];

  const mismatched = await runCommand([
    ...HEADSHARD,
    "serve",
    "no-such-model",
    ...tls,
    `--ssl-keyfile=${client.keyfile}`,
  ]);
  expect([mismatched.code, mismatched.stderr]).toEqual([1, expect.stringMatching(/^headshard: --ssl-keyfile: /)]);

  const serve = [...HEADSHARD, "serve", fixturePath("tiny-llama"), "--threads=1", "--log-level=trace"];
  const serving = await serveCommand([...serve, ...tls, `--ssl-keyfile=${server.keyfile}`, `--api-key-file=${keys}`]);
  expect(serving.http).toMatch(/^https:/);
  const generate = [
    ...HEADSHARD,
    "generate",
    "SECRET prompt",
    `--address=${serving.grpc}`,
    "--max-tokens=3",
    "--ignore-eos",
  ];
  const own = [`--tls-ca-certs=${ca}`, `--tls-certfile=${client.certfile}`, `--tls-keyfile=${client.keyfile}`];
  const [right, wrong] = await Promise.all(
    ["SECRET-old", "SECRET-guess"].map((key) => runCommand([...generate, ...own, `--api-key=${key}`])),
  );
  expect([right.code, right.stderr]).toEqual([0, ""]);
  expect(wrong.stderr).toContain("needs the right --api-key");

  serving.child.kill();
  const log = await serving.stderr;
  expect(log).toMatch(/"status":"OK".*"completion_tokens":3/);
  expect(log).toContain('"error":"unauthenticated"');
  expect(log).not.toContain("SECRET");
});
