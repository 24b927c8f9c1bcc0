// What real Helm makes of the chart. deployments.test.ts runs the result.
import { once } from "node:events";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { beforeEach, expect, onTestFinished, test } from "vitest";
import { packageRoot, readManifest } from "../../common/installation.ts";
import {
  find,
  helm,
  type Manifest,
  NAMESPACE,
  podOf,
  type Release,
  render,
  selects,
  validate,
} from "../support/deployment/helm.ts";
import { withoutHelm } from "../support/deployment/tools.js";
import { skipFor } from "../support/requirements.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

beforeEach((context) => skipFor(context, withoutHelm()));

const GIVEN_SECRETS = {
  apiKey: { value: "hush-key" },
  workerSecret: { value: "hush-workers" },
  hfToken: { value: "hush-token" },
  redis: {
    password: { value: "hush-redis" },
    queue: { enabled: true },
    kv: { externalUrl: { value: "rediss://:hush@kv" } },
  },
};

const TOPOLOGIES: Record<string, Release> = {
  default: {},
  gpu: { examples: ["gpu", "production"] },
  "multi-node": { examples: ["multi-node", "production"] },
  "CPUs on several nodes, with TLS and IPv6": {
    values: {
      ...GIVEN_SECRETS,
      engine: { tensorParallelSize: 4, maxModelLen: 1_048_576, extraArgs: ["--kv-cache-dtype", "int8"] },
      workers: { podsPerGroup: 2, runtimeClassName: "fast", podLabels: { team: "a" }, resources: null },
      coordinator: { extraVolumes: [{ name: "x", emptyDir: {} }], extraVolumeMounts: [{ name: "x", mountPath: "/x" }] },
      tls: { existingSecret: "public" },
      workerTls: { existingSecret: "private" },
      imagePullSecrets: [{ name: "registry" }],
      service: { type: "LoadBalancer", port: 443, annotations: { a: "b" } },
      podDisruptionBudget: { maxUnavailable: "25%" },
      listenAddress: "::",
    },
  },
};

const renderings = new Map<string, Promise<Manifest[]>>();
function rendered(topology: string): Promise<Manifest[]> {
  if (!renderings.has(topology)) renderings.set(topology, render(TOPOLOGIES[topology]));
  return renderings.get(topology) as Promise<Manifest[]>;
}

const containerOf = (manifest: Manifest) => podOf(manifest).spec.containers[0];

test("every example is among the topologies, and the chart has the package's version", async () => {
  const used = new Set(
    Object.values(TOPOLOGIES).flatMap(({ examples = [] }) => examples.map((name) => `${name}.yaml`)),
  );
  expect(used).toEqual(new Set(readdirSync(join(packageRoot, "helm", "examples"))));
  const workers = find(await rendered("default"), "Deployment", "workers");
  expect(containerOf(workers).image).toBe(`headshard:${readManifest().version}`);
});

test.each(Object.keys(TOPOLOGIES))("%s: lints, and all its pods are confined", async (topology) => {
  const { code, stdout, stderr } = await helm("lint", TOPOLOGIES[topology], ["--strict"]);
  expect(code, stdout + stderr).toBe(0);
  for (const { spec } of (await rendered(topology)).map(podOf).filter(Boolean)) {
    expect(spec).toMatchObject({
      automountServiceAccountToken: false,
      securityContext: { runAsNonRoot: true, seccompProfile: { type: "RuntimeDefault" } },
      containers: [{ securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false } }],
    });
  }
});

test("every topology passes Kubernetes' strict schemas, the newest and the chart's oldest", async () => {
  const all = (await Promise.all(Object.keys(TOPOLOGIES).map(rendered))).flat();
  // Kubernetes has no schemas for custom kinds, but it has one for a LeaderWorkerSet's pods.
  const builtIn = all
    .filter(({ kind }) => kind !== "ServiceMonitor" && kind !== "ScaledObject")
    .map((each) =>
      each.kind === "LeaderWorkerSet"
        ? { apiVersion: "v1", kind: "PodTemplate", metadata: each.metadata, template: podOf(each) }
        : each,
    );
  const distinct = [...new Map(builtIn.map((each) => [JSON.stringify(each), each])).values()];
  const misspelt = structuredClone(find(await rendered("default"), "Deployment", "workers"));
  containerOf(misspelt).arguments = [];
  for (const verdicts of await Promise.all(
    ["1.27", "1.37"].map((version) => validate([...distinct, misspelt], version)),
  )) {
    expect(verdicts).toEqual([...distinct.map(() => expect.stringMatching(/^INFO/)), expect.stringMatching(/^ERROR/)]);
  }
});

test("each rank gets a GPU, and the coordinator none", async () => {
  const [onePod, spread] = [await rendered("gpu"), await rendered("multi-node")];
  expect(containerOf(find(onePod, "Deployment", "workers")).resources.limits).toEqual({ "nvidia.com/gpu": 4 });
  expect(containerOf(find(onePod, "Deployment", "coordinator")).resources.limits).toBeUndefined();
  const set = find(spread, "LeaderWorkerSet", "workers");
  expect(set.spec).toMatchObject({ startupPolicy: "LeaderCreated", leaderWorkerTemplate: { size: 2 } });
  expect(containerOf(set).resources.limits).toEqual({ "nvidia.com/gpu": 8 });
  expect(containerOf(set).args).toEqual(expect.arrayContaining(["--local-ranks=8", "--device=cuda"]));
  expect(podOf(set).spec.volumes).toContainEqual({ name: "shm", emptyDir: { medium: "Memory", sizeLimit: "20Gi" } });
});

test.each(["gpu", "multi-node"])("%s: KEDA scales the groups on the Service that is scraped", async (topology) => {
  const manifests = await rendered(topology);
  const { scaleTargetRef, triggers } = find(manifests, "ScaledObject", "workers").spec;
  const target = find(manifests, scaleTargetRef.kind, scaleTargetRef.name);
  expect(target.apiVersion).toBe(scaleTargetRef.apiVersion);
  expect(target.spec.replicas).toBeUndefined();
  const { matchLabels } = find(manifests, "ServiceMonitor", "").spec.selector;
  const scraped = manifests.filter((each) => each.kind === "Service" && selects(matchLabels, each));
  expect(scraped.map(({ metadata }) => metadata.name)).toEqual(["llm-headshard"]);
  expect(triggers[0].metadata).toMatchObject({
    query: 'sum(vllm:num_requests_waiting{namespace="ml",service="llm-headshard"})',
    threshold: "5",
  });
});

test("the dashboard's ConfigMap holds the file as it is", async () => {
  const { data } = find(await rendered("gpu"), "ConfigMap", "dashboard");
  expect(data["headshard.json"]).toBe(readFileSync(join(packageRoot, "helm/dashboards/headshard.json"), "utf8"));
});

test("the network policies let through what the pods need, and no more", async () => {
  const manifests = await rendered("gpu");
  const pods = manifests.map(podOf).filter(Boolean);
  const componentsOf = ({ matchLabels }: Manifest) =>
    pods.filter((pod) => selects(matchLabels, pod)).map((pod) => pod.metadata.labels["app.kubernetes.io/component"]);
  const rules = manifests
    .filter(({ kind }) => kind === "NetworkPolicy")
    .flatMap(({ spec }) =>
      spec.ingress.map(({ from, ports }: Manifest) => {
        const peers = from.map((peer: Manifest) => (peer.podSelector ? componentsOf(peer.podSelector) : "namespace"));
        return `${peers} > ${componentsOf(spec.podSelector)}:${ports?.map(({ port }: Manifest) => port) ?? "any"}`;
      }),
    );
  expect(rules.sort()).toEqual([
    "coordinator > queue-redis:6379",
    "coordinator,worker > kv-redis:6379",
    "test,namespace,namespace > coordinator:8000,50051",
    "worker > coordinator:50052",
    "worker > worker:any",
  ]);
});

test("secrets appear only in the Secret, and large numbers stay whole", async () => {
  const manifests = await rendered("CPUs on several nodes, with TLS and IPv6");
  expect(JSON.stringify(manifests)).not.toContain("hush");
  expect(
    Object.values<string>(find(manifests, "Secret", "").data)
      .map((value) => atob(value))
      .sort(),
  ).toEqual(["hush-key", "hush-redis", "hush-token", "hush-workers", "rediss://:hush@kv"]);
  expect(containerOf(find(manifests, "Deployment", "coordinator")).args).toContain("--max-model-len=1048576");
});

test("with Secrets of one's own, the chart makes none", async () => {
  const own = { existingSecret: "mine" };
  const redis = { password: own, kv: { enabled: true }, queue: { externalUrl: { ...own, existingSecretKey: "url" } } };
  const manifests = await render({ values: { apiKey: own, workerSecret: own, redis } });
  expect(manifests.map(({ kind }) => kind)).not.toContain("Secret");
  const { env } = containerOf(find(manifests, "Deployment", "coordinator"));
  expect(env.flatMap(({ valueFrom }: Manifest) => valueFrom?.secretKeyRef ?? [])).toEqual(
    ["worker-secret", "api-key", "redis-password", "url"].map((key) => ({ name: "mine", key })),
  );
});

/** Flags that show Helm a stand-in for the API server, which knows the kinds of `manifests` and holds their Secret. */
async function clusterHolding(manifests: Manifest[]): Promise<string[]> {
  const secret = find(manifests, "Secret", "");
  const versions = [...new Set<string>(manifests.map(({ apiVersion }) => apiVersion))];
  const answers: Record<string, object> = {
    "/version": { major: "1", minor: "35", gitVersion: "v1.35.0" },
    "/api": { versions: ["v1"] },
    "/apis": {
      groups: versions
        .filter((version) => version !== "v1")
        .map((groupVersion) => ({ name: groupVersion.split("/")[0], versions: [{ groupVersion, version: "v1" }] })),
    },
    [`/api/v1/namespaces/${NAMESPACE}/secrets/${secret.metadata.name}`]: secret,
  };
  for (const groupVersion of versions) {
    const kinds = new Set(manifests.filter((each) => each.apiVersion === groupVersion).map(({ kind }) => kind));
    const resources = [...kinds].map((kind) => ({ kind, name: `${kind.toLowerCase()}s`, namespaced: true }));
    answers[groupVersion === "v1" ? "/api/v1" : `/apis/${groupVersion}`] = { groupVersion, resources };
  }
  const server = createServer(({ url = "" }, response) => {
    const answer = answers[url.split("?")[0]];
    response
      .writeHead(answer ? 200 : 404, { "content-type": "application/json" })
      .end(answer && JSON.stringify(answer));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const config = join(scratchFolder(), "kubeconfig");
  const cluster = { server: `http://127.0.0.1:${(server.address() as AddressInfo).port}` };
  const contexts = [{ name: "test", context: { cluster: "test" } }];
  writeFileSync(config, JSON.stringify({ clusters: [{ name: "test", cluster }], contexts, "current-context": "test" }));
  return [`--kubeconfig=${config}`, "--dry-run=server", "--is-upgrade", "--disable-openapi-validation"];
}

test("generated secrets differ between installs, and an upgrade keeps them and restarts nothing", async () => {
  const installed = await rendered("default");
  const { data } = find(installed, "Secret", "");
  expect(atob(data["api-key"])).toMatch(/^\w{48}$/);
  expect(find(await rendered("gpu"), "Secret", "").data["api-key"]).not.toBe(data["api-key"]);
  const cluster = await clusterHolding(installed);
  expect(await render({}, cluster)).toEqual(installed);

  const rekeyed = await render({ values: { apiKey: { value: "new" } } }, cluster);
  expect(find(rekeyed, "Secret", "").data).toEqual({ ...data, "api-key": btoa("new") });
  expect(find(rekeyed, "Deployment", "coordinator")).not.toEqual(find(installed, "Deployment", "coordinator"));
  expect(find(rekeyed, "Deployment", "workers")).toEqual(find(installed, "Deployment", "workers"));
});

test("after an upgrade to another size of group, workers are not shown the old coordinators", async () => {
  const old = podOf(find(await rendered("default"), "Deployment", "coordinator"));
  const upgraded = await render({ values: { engine: { tensorParallelSize: 2 } } });
  expect(selects(find(upgraded, "Service", "pool").spec.selector, old)).toBe(false);
  expect(selects(find(upgraded, "Service", "headshard").spec.selector, old)).toBe(true);
});

test("the longest release names give distinct names that a StatefulSet may have", async () => {
  const namesOf = async (ending: string) => {
    const manifests = await render({ name: "a".repeat(52) + ending, examples: ["multi-node", "production"] });
    return [...new Set(manifests.map(({ metadata }) => metadata.name))];
  };
  const names = [...(await namesOf("x")), ...(await namesOf("y"))];
  expect(new Set(names).size).toBe(names.length);
  for (const name of names) expect(name).toMatch(/^[a-z][a-z0-9-]{0,50}[a-z0-9]$/);
});

test("a release whose name cannot begin a Service's is refused", async () => {
  expect((await helm("template", { name: "70b" })).stderr).toMatch("set fullnameOverride");
});

const keda = { enabled: true, prometheusAddress: "http://prometheus", query: "up" };

test.each<[object, string | RegExp]>([
  [{ image: {} }, "set image.repository"],
  [{ image: { repository: "headshard:cpu" } }, /image.repository/],
  [{ workers: { replicas: 2 } }, /workers.*replicas/],
  [{ workers: { device: "gpu" } }, /cpu.*cuda/],
  [{ workers: { podsPerGroup: 2 } }, "engine.tensorParallelSize (1) must be a multiple of workers.podsPerGroup (2)"],
  [{ workers: { resources: { limits: { "nvidia.com/gpu": 1 } } } }, "set workers.device to cuda"],
  [{ coordinator: { replicaCount: 2 } }, "workers.replicaCount (1) must be at least coordinator.replicaCount (2)"],
  [{ coordinator: { replicaCount: 2 }, workers: { replicaCount: 2 }, keda }, "keda.minReplicaCount (1) must be"],
  [{ keda: { ...keda, minReplicaCount: 5 } }, "keda.maxReplicaCount must be"],
  [{ keda: { enabled: true } }, "set keda.prometheusAddress"],
  [{ keda: { ...keda, query: "" } }, "keda needs serviceMonitor.enabled"],
  [{ engine: { extraArgs: ["--api_key=hush"] } }, "may not hold --api_key: set apiKey instead"],
  [{ engine: { extraArgs: ["-tp", "2"] } }, "set engine.tensorParallelSize instead"],
  [{ engine: { extraArgs: ["--worker-port=1"] } }, "may not hold --worker-port"],
  [{ workers: { extraArgs: ["--group", "a"] } }, "may not hold --group"],
  [{ nameOverride: "a".repeat(64) }, "nameOverride"],
  [{ apiKey: { value: "a", existingSecret: "b" } }, "apiKey.value or apiKey.existingSecret, not both"],
  [{ apiKey: { value: "a", enabled: false } }, "would take requests from anyone"],
  [{ modelVolume: { readOnly: true } }, "needs a modelVolume.existingClaim"],
  [{ modelVolume: { existingClaim: "a", pvcStorage: "1Gi" } }, "not both"],
  [
    { redis: { kv: { enabled: true, externalUrl: { value: "redis://a" } } } },
    "turn it off to use redis.kv.externalUrl",
  ],
])("%j is refused with its cause", async (values, cause) => {
  const { code, stderr } = await helm("template", { values });
  expect(code).toBe(1);
  expect(stderr).toMatch(cause);
});
