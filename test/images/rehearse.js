// `node test/images/rehearse.js cpu` or `cuda`: runs an image's build steps without Docker, then serves from the result.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, cpSync, existsSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { buildImage } from "./dockerfile.js";

const TINI = "/usr/bin/tini";
const context = resolve(fileURLToPath(new URL("../..", import.meta.url)));
const [flavour] = process.argv.slice(2);
assert(["cpu", "cuda"].includes(flavour), "name the image: cpu or cuda");
assert(process.getuid?.() === 0, "run this as root, as Docker runs the steps");
assert(existsSync(TINI), "install tini, the images' entry point");

const scratch = mkdtempSync(join(tmpdir(), "headshard-image-"));
process.on("exit", () => rmSync(scratch, { recursive: true, force: true }));
chmodSync(scratch, 0o755);
const root = join(scratch, "root");
const image = buildImage(join(context, "deploy", `${flavour}.Dockerfile`), context, root);
rmSync(`${root}-build`, { recursive: true });

// The image's user can write only to /data, and finds no compiler.
const PATH = join(root, "usr/local/bin");
symlinkSync(process.execPath, join(PATH, "node"));
symlinkSync(TINI, join(PATH, "tini"));
const [uid, gid] = image.user.split(":").map(Number);
assert.notEqual(uid, 0);
const asUser = { uid, gid, cwd: root, env: { ...image.env, PATH } };

const modules = flavour === "cuda" ? ["headshard-gloo.node", "headshard-cuda.node"] : ["headshard-gloo.node"];
for (const name of modules) {
  execFileSync("node", ["-e", "require(process.argv[1])", join(root, "opt/headshard/build/native", name)], asUser);
}

const model = join(scratch, "model");
cpSync(join(context, "test/fixtures/tiny-llama"), model, { recursive: true });
const [program, ...args] = image.entrypoint;
const flags = ["-tp", "2", "--threads=1", "--host=127.0.0.1", "--port=0", "--grpc-port=0", "--json"];
const server = spawn(program, [...args, "serve", model, ...flags], { ...asUser, stdio: ["ignore", "pipe", "inherit"] });
const exited = once(server, "exit");
try {
  const { value: addresses } = await createInterface(server.stdout)[Symbol.asyncIterator]().next();
  assert(addresses, "the server did not start");
  const body = JSON.stringify({ prompt: "Hello", max_tokens: 8, ignore_eos: true });
  const response = await fetch(`${JSON.parse(addresses).http}/v1/completions`, { method: "POST", body });
  assert.equal((await response.json()).usage.completion_tokens, 8);
} finally {
  server.kill();
}
assert.deepEqual(await exited, [0, null]);
assert.deepEqual(readdirSync(join(root, "data")), [], "the start wrote to the cache");
console.log(`The ${flavour} image's steps ran, and user ${uid} served from the result with no compiler.`);
