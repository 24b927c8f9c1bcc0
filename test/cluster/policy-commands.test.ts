import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { type AddressInfo, connect } from "node:net";
import { join } from "node:path";
import { createServer } from "node:tls";
import { expect, onTestFinished, test } from "vitest";
import { weightsFingerprintOf } from "../../common/checkpoint/fingerprint.ts";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { readsInWindow } from "../../common/model/cache-layout.ts";
import { calibrateThresholds } from "../../worker/calibration/thresholds.ts";
import { HEADSHARD, runCommand, serveCommand } from "../support/command-line.ts";
import { deepModel } from "../support/deep-model.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import { startRedis } from "../support/redis.ts";
import { promptOf } from "../support/retention.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

const MODEL = fixturePath("tiny-llama");

test("thresholds for every length of a text keep exactly k entries of it, however it is chunked", async () => {
  const [checkpoint, prompt, k] = [await openCheckpoint(MODEL), promptOf(100), 8];
  const data = await calibrateThresholds(
    checkpoint,
    [prompt],
    { budgets: [k], points: 100, alpha: 0, threads: 1, exact: true },
    () => {},
  );
  const path = join(scratchFolder(), "thresholds.json");
  const model = { name: "tiny", fingerprint: weightsFingerprintOf(checkpoint) };
  writeFileSync(path, JSON.stringify({ format: "headshard-artifact", version: 1, method: "top-theta", model, data }));
  const server = await serveModel(MODEL, { policyArtifact: [path], maxNumBatchedTokens: 23, threads: 1 });
  const policies = { prefill: `top-theta:budget=${k},mode=pre,sdc=none,vmc=off` };
  // Both layers are among the first two, which keep four times as many.
  const { prefill_read_fraction } = await server.kvUsage({ prompt, max_tokens: 1, policies });
  expect(prefill_read_fraction).toBe(readsInWindow(100, 4 * k) / readsInWindow(100, 100));
});

test("what calibrate writes, serve finds, and generate can ask for over TLS to Redis", async () => {
  const [folder, redis] = [scratchFolder(), await startRedis({ password: "hunter2" })];
  const env = { ...process.env, HEADSHARD_CACHE_DIR: folder, NODE_EXTRA_CA_CERTS: join(folder, "cert.pem") };
  const subject = [
    "-subj",
    "/CN=test",
    "-addext",
    "subjectAltName=IP:127.0.0.1",
    "-keyout",
    "key.pem",
    "-out",
    "cert.pem",
  ];
  await runCommand(
    ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", ...subject],
    { cwd: folder },
  );
  const [key, cert] = ["key.pem", "cert.pem"].map((name) => readFileSync(join(folder, name)));
  const front = createServer({ key, cert }, (socket) => {
    const plain = connect(redis.port, "127.0.0.1").on("error", () => {});
    socket
      .on("error", () => {})
      .pipe(plain)
      .pipe(socket);
  });
  await once(front.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void front.close());

  const text = ["--text", fixturePath("demo/passage.txt"), "--length=256", "--samples=1", "--threads=1"];
  for (const method of [["chelsea"], ["top-theta", "--budgets=16"]]) {
    expect(await runCommand([...HEADSHARD, "calibrate", ...method, MODEL, ...text], { env })).toMatchObject({
      code: 0,
    });
  }
  const url = `rediss://:hunter2@127.0.0.1:${(front.address() as AddressInfo).port}`;
  const flags = [
    "--retention-policy=chelsea:outliers=0.2,budget=0.5",
    "--kv-cache-dtype=int8",
    `--kv-redis-url=${url}`,
    "--threads=1",
  ];
  const server = await serveCommand([...HEADSHARD, "serve", MODEL, ...flags], { env });
  const generate = async (...policies: string[]) => {
    const input = readFileSync(fixturePath("demo/passage.txt"), "utf8").slice(0, 900);
    const { stdout } = await runCommand(
      [...HEADSHARD, "generate", `--address=${server.grpc}`, "--max-tokens=8", "--ignore-eos", "--json", ...policies],
      { input },
    );
    return JSON.parse(stdout).usage.kv;
  };
  const [merged, thinned] = await Promise.all([
    generate(),
    generate("--retention-policy=dense", "--decode-policy=top-theta:budget=16"),
  ]);
  expect(merged.held_bytes / merged.dense_bytes).toBeLessThan(0.6);
  expect([thinned.held_bytes, thinned.decode_read_fraction < 0.5]).toEqual([thinned.dense_bytes, true]);
  await expect.poll(() => redis.client.dbsize()).toBeGreaterThan(0);
  server.child.kill();
  expect(await server.stderr).not.toContain("hunter2");
});

test.for([
  ["--retention-policy=snap", "choose from dense, hbw-kv"],
  [`--policy-artifact=${fixturePath("retention/gla/moa.json")}`, "was made for another model"],
  ["--kv-redis-url=http://:hunter2@127.0.0.1", "must look like redis://"],
  ["--kv-redis-url=redis://:hunter2%@127.0.0.1:1", "write it as %25"],
  ["--kv-offloading-size=0.000001", "is less than two blocks"],
])("serve %s is refused", async ([flag, reason]) => {
  const { code, stderr } = await runCommand([...HEADSHARD, "serve", MODEL, "--port=0", "--grpc-port=0", flag]);
  expect([code, stderr]).toEqual([1, expect.stringContaining(reason)]);
  expect(stderr).not.toContain("hunter2");
});

test("the benchmarks of policies and of tiers report what they counted", async () => {
  const [model, redis] = await Promise.all([deepModel(), startRedis()]);
  const bench = async (name: string, ...flags: string[]) => {
    const sizes = ["--prompt-tokens=504", "--output-tokens=8", "--runs=1", "--threads=1", "--json"];
    const { stdout, stderr } = await runCommand([...HEADSHARD, "bench", name, model, ...sizes, ...flags]);
    expect(stdout, stderr).not.toBe("");
    return JSON.parse(stdout);
  };
  const { policies } = await bench("policies", "--policy=snapkv:budget=121", "--policy=decode=top-k:budget=51");
  expect(policies.map(({ held_share }: { held_share: number }) => held_share)).toEqual([0.25, 1]);
  expect(policies[1].read_share).toBeCloseTo(0.1, 2);

  const { tiers, prefix } = await bench(
    "offloading",
    `--kv-redis-url=${redis.url}`,
    "--prefix-tokens=100",
    "--decode-policy=dense",
  );
  expect(tiers.map((row: Record<string, number>) => [row.same_tokens, row.bytes_fetched_per_token > 0])).toEqual([
    [true, false],
    ...Array(4).fill([true, true]),
  ]);
  expect(prefix.cached_tokens).toBe(96);
});
