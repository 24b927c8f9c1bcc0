// The chart's and the Compose file's own commands, arguments and environment, run as local processes.
import { execFileSync } from "node:child_process";
import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Redis } from "ioredis";
import OpenAI, { toFile } from "openai";
import { beforeEach, expect, onTestFinished, test } from "vitest";
import { packageRoot } from "../../common/installation.ts";
import { HEADSHARD, runCommand } from "../support/command-line.ts";
import { type Manifest, NAMESPACE, render } from "../support/deployment/helm.ts";
import { composeUp } from "../support/deployment/local-compose.ts";
import { withoutLoopbackRange } from "../support/deployment/local-containers.ts";
import { type LocalPod, localKubernetes } from "../support/deployment/local-kubernetes.ts";
import { withoutHelm } from "../support/deployment/tools.js";
import { skipFor, withoutGloo } from "../support/requirements.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

const PATIENCE = { timeout: 60_000, interval: 200 };
const MODEL = "/data/tiny-llama";
const ON_CLAIM = { modelURL: MODEL, modelVolume: { existingClaim: "models" } };
const REQUEST = { model: MODEL, prompt: "Hello", max_tokens: 8, temperature: 0, ignore_eos: true };

beforeEach((context) => skipFor(context, withoutHelm() ?? withoutLoopbackRange()));

function modelVolume(): string {
  const folder = scratchFolder();
  cpSync(join(packageRoot, "test/fixtures/tiny-llama"), join(folder, "tiny-llama"), { recursive: true });
  return folder;
}

async function untilAllPass(pods: LocalPod[], probe: Parameters<LocalPod["probe"]>[0]) {
  expect(pods).not.toHaveLength(0);
  for (const pod of pods) await expect.poll(() => pod.probe(probe), PATIENCE).toBe(true);
}

/** The queue loses nothing, the KV tier evicts, and both are in use. */
async function expectRedisRoles(queueUrl: string, kvUrl: string) {
  const [queue, kv] = [new Redis(queueUrl), new Redis(kvUrl)];
  onTestFinished(() => [queue, kv].forEach((client) => void client.disconnect()));
  const settings = (client: Redis, names: string[]) =>
    Promise.all(names.map(async (name) => Object.values((await client.config("GET", name)) as object).at(-1)));
  expect(await settings(queue, ["maxmemory-policy", "appendonly", "appendfsync"])).toEqual([
    "noeviction",
    "yes",
    "always",
  ]);
  expect(await settings(kv, ["maxmemory-policy", "appendonly", "save"])).toEqual(["allkeys-lru", "no", ""]);
  await expect.poll(() => queue.dbsize(), PATIENCE).toBeGreaterThan(0);
  await expect.poll(() => kv.dbsize(), PATIENCE).toBeGreaterThan(0);
}

/** A prompt of several pages reaches the KV tier, and a batch goes through the queue. */
async function useBothRedis(client: OpenAI, model: string) {
  const body = { ...REQUEST, model, prompt: Array.from({ length: 70 }, (_, index) => index + 3) };
  expect((await client.completions.create(body)).usage?.completion_tokens).toBe(8);
  const line = JSON.stringify({ custom_id: "a", method: "POST", url: "/v1/completions", body });
  const file = await client.files.create({ file: await toFile(Buffer.from(line), "in.jsonl"), purpose: "batch" });
  const { id } = await client.batches.create({
    input_file_id: file.id,
    endpoint: "/v1/completions",
    completion_window: "24h",
  });
  await expect
    .poll(() => client.batches.retrieve(id), PATIENCE)
    .toMatchObject({ status: "completed", request_counts: { completed: 1 } });
}

test("two coordinators, two one-pod groups and both Redis instances serve through their probes and ports", async () => {
  const servedModelName = 'tiny "$(HEADSHARD_API_KEY)": #1';
  const values = {
    ...ON_CLAIM,
    servedModelName,
    engine: { tensorParallelSize: 2, maxModelLen: 128, maxNumSeqs: 4, maxNumQueuedReqs: 8 },
    coordinator: { replicaCount: 2 },
    workers: { replicaCount: 2, extraArgs: ["--threads=1"] },
    redis: { queue: { enabled: true }, kv: { enabled: true } },
  };
  const { pods, secretOf } = await localKubernetes(await render({ values }), { models: modelVolume() });
  const [coordinators, workers, [queue], [kv], [hook]] = [
    "coordinator",
    "worker",
    "queue-redis",
    "kv-redis",
    "test",
  ].map(pods);

  for (const pod of [queue, kv]) pod.start();
  const running = coordinators.map((pod) => pod.start());
  await untilAllPass(coordinators, "startupProbe");
  for (const pod of coordinators) expect(await pod.probe("readinessProbe")).toBe(false);
  expect(await hook.start().ended).toMatchObject({ code: 1 });

  running.unshift(...workers.map((pod) => pod.start()));
  await untilAllPass(workers, "startupProbe");
  for (const probe of ["readinessProbe", "livenessProbe"] as const) {
    await untilAllPass([...coordinators, ...workers, queue, kv], probe);
  }
  expect(await hook.start().ended).toMatchObject({ code: 0 });

  const apiKey = secretOf("llm-headshard", "api-key");
  const [first, second] = coordinators;
  expect((await fetch(`http://${first.address("http")}/v1/models`)).status).toBe(401);
  expect(await (await fetch(`http://${first.address("http")}/metrics`)).text()).toContain("vllm:num_requests_waiting{");
  const client = new OpenAI({ baseURL: `http://${first.address("http")}/v1`, apiKey });
  expect((await client.models.list()).data[0].id).toBe(servedModelName);
  await useBothRedis(client, servedModelName);
  const urlOf = (pod: LocalPod) => `redis://:${secretOf("llm-headshard", "redis-password")}@${pod.address("redis")}`;
  await expectRedisRoles(urlOf(queue), urlOf(kv));

  const generate = ["generate", "Hello", "--max-tokens=8", "--ignore-eos", "--json", `--api-key=${apiKey}`];
  const { stdout, stderr } = await runCommand([...HEADSHARD, ...generate, `--address=${second.address("grpc")}`]);
  expect(stdout && JSON.parse(stdout).token_ids, stderr).toHaveLength(8);

  for (const { code, log } of await Promise.all(running.map((process) => process.stop()))) expect(code, log).toBe(0);
});

/** As cert-manager makes from a self-signed issuer. */
function tlsSecret(name: string, host: string): Manifest {
  const folder = scratchFolder();
  const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "tls.key"];
  const subject = ["-subj", `/CN=${name}`, "-addext", `subjectAltName=DNS:${host}`];
  execFileSync("openssl", ["req", "-x509", ...key, ...subject, "-out", "tls.crt"], { cwd: folder, stdio: "pipe" });
  const [certificate, privateKey] = ["tls.crt", "tls.key"].map((file) => readFileSync(join(folder, file), "base64"));
  return {
    kind: "Secret",
    metadata: { name },
    data: { "tls.crt": certificate, "ca.crt": certificate, "tls.key": privateKey },
  };
}

test("the pods of a LeaderWorkerSet form their groups, under TLS and mutual TLS", async (context) => {
  skipFor(context, withoutGloo());
  const values = {
    ...ON_CLAIM,
    engine: { tensorParallelSize: 2 },
    workers: { replicaCount: 2, podsPerGroup: 2, extraArgs: ["--threads=1"] },
    tls: { existingSecret: "public" },
    workerTls: { existingSecret: "private" },
    service: { port: 443 },
  };
  const secrets = [tlsSecret("public", "llm.example.com"), tlsSecret("private", `llm-headshard-pool.${NAMESPACE}.svc`)];
  const { pods } = await localKubernetes([...(await render({ values })), ...secrets], { models: modelVolume() });
  const [[coordinator], [leader, member, otherLeader, otherMember], [hook]] = ["coordinator", "worker", "test"].map(
    pods,
  );

  for (const pod of [coordinator, leader, otherLeader, otherMember]) pod.start();
  await untilAllPass([coordinator, otherLeader, otherMember], "readinessProbe");
  await untilAllPass([leader], "livenessProbe");
  expect(await leader.probe("readinessProbe")).toBe(false);
  member.start();
  await untilAllPass([leader, member], "readinessProbe");
  expect(await hook.start().ended).toMatchObject({ code: 0 });
});

test("the Compose file's services become healthy and serve", async () => {
  const services = await composeUp(join(packageRoot, "deploy/compose.yaml"), {
    variables: {
      HEADSHARD_MODEL: MODEL,
      HEADSHARD_API_KEY: "key",
      HEADSHARD_WORKER_SECRET: "secret",
      HEADSHARD_THREADS: "1",
    },
    volumes: { models: modelVolume() },
    ports: [8000, 8001, 50051, 50052, 6379],
  });
  for (const name of ["coordinator", "worker-a", "worker-b"]) {
    await expect.poll(services[name].isHealthy, { ...PATIENCE, interval: 1000 }).toBe(true);
  }
  const client = new OpenAI({ baseURL: `http://${services.coordinator.address(8000)}/v1`, apiKey: "key" });
  await useBothRedis(client, (await client.models.list()).data[0].id);
  await expectRedisRoles(services["queue-redis"].address(6379), services["kv-redis"].address(6379));
});
