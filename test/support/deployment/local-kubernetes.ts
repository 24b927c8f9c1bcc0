// Does to rendered manifests what Kubernetes would, with local processes for pods.
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import * as http from "node:http";
import * as https from "node:https";
import { connect } from "node:net";
import { join } from "node:path";
import { scratchFolder } from "../scratch-folder.ts";
import { find, type Manifest, NAMESPACE, podOf, selects } from "./helm.ts";
import { addressOf, ENTRYPOINT, localContainers } from "./local-containers.ts";

type Probe = "startupProbe" | "readinessProbe" | "livenessProbe";

const upTo = (count = 1) => Array.from({ length: count }, (_, index) => index);
const hostOf = (service: Manifest) => `${service.metadata.name}.${NAMESPACE}.svc`;

function podsOf(owner: Manifest): Manifest[] {
  const template = podOf(owner);
  if (!template) return [];
  const pod = (suffix: string, labels = {}) => ({
    metadata: { name: owner.metadata.name + suffix, labels: { ...template.metadata.labels, ...labels } },
    spec: template.spec,
    owner,
  });
  if (owner.kind === "Pod") return [pod("")];
  return upTo(owner.spec.replicas).flatMap((replica) => {
    if (owner.kind !== "LeaderWorkerSet") return [pod(`-${replica}`)];
    const labels = { "leaderworkerset.sigs.k8s.io/group-index": `${replica}` };
    const members = upTo(owner.spec.leaderWorkerTemplate.size);
    return members.map((member) => pod(member ? `-${replica}-${member}` : `-${replica}`, labels));
  });
}

const portOf = (pod: Manifest, name: string): number =>
  pod.spec.containers[0].ports.find((port: Manifest) => port.name === name).containerPort;

function fieldOf(pod: Manifest, path: string): string {
  const [, label] = /^metadata\.labels\['(.+)'\]$/.exec(path) ?? [];
  return label ? pod.metadata.labels[label] : path.split(".").reduce((value, key) => value[key], pod);
}

/** As the kubelet does: $$ is a dollar, and an unknown name stays as it is. */
const expand = (text: string, variables: Record<string, string>) =>
  text.replace(/\$\$|\$\((\w+)\)/g, (whole, name) => (name ? (variables[name] ?? whole) : "$"));

async function passes({ httpGet }: Manifest, host: string, port: number): Promise<boolean> {
  const options = { host, port, path: httpGet?.path, agent: false, rejectUnauthorized: false };
  const call = httpGet ? (httpGet.scheme === "HTTPS" ? https : http).get(options) : connect(port, host);
  try {
    const [response] = await once(call, httpGet ? "response" : "connect");
    return !httpGet || response.statusCode < 400;
  } catch {
    return false;
  } finally {
    call.destroy();
  }
}

/** `claims` holds the folders of the volume claims that exist already. No pod runs before its `start`. */
export async function localKubernetes(manifests: Manifest[], claims: Record<string, string>) {
  const pods = manifests.flatMap(podsOf).map((pod, index) => ({ ...pod, status: { podIP: addressOf(index) } }));
  const services = manifests.filter(({ kind }) => kind === "Service");
  const backends = ({ spec }: Manifest) => pods.filter((pod) => selects(spec.selector, pod));
  // No pod is ready at first, so a headless Service would hide them all.
  const resolvable = services.filter(({ spec }) => spec.clusterIP !== "None" || spec.publishNotReadyAddresses);
  const { localPort, localise, start } = await localContainers(
    pods.flatMap(({ spec }) => spec.containers[0].ports ?? []).map((port) => port.containerPort),
    Object.fromEntries(
      resolvable.map((service) => [hostOf(service), backends(service).map((pod) => pod.status.podIP)]),
    ),
  );

  const toTargetPorts = (text: string) =>
    text.replace(/([\w.-]+\.svc):(\d+)/g, (_, host, port) => {
      const service = services.find((service) => hostOf(service) === host);
      const { targetPort } = service.spec.ports.find((each: Manifest) => each.port === Number(port));
      return `${host}:${portOf(backends(service)[0], targetPort)}`;
    });

  const secretOf = (name: string, key: string) => atob(find(manifests, "Secret", name).data[key]);

  function folderOf(pod: Manifest, name: string): string {
    const ownClaims = (pod.owner.spec.volumeClaimTemplates ?? []).map(({ metadata }: Manifest) => metadata);
    const volume = [...(pod.spec.volumes ?? []), ...ownClaims].find((each) => each.name === name);
    if (volume.persistentVolumeClaim) return claims[volume.persistentVolumeClaim.claimName];
    const folder = scratchFolder();
    const files = volume.secret ? find(manifests, "Secret", volume.secret.secretName).data : {};
    for (const [file, content] of Object.entries<string>(files)) writeFileSync(join(folder, file), content, "base64");
    return folder;
  }

  function startPod(pod: Manifest) {
    const { command = ENTRYPOINT, args = [], env, volumeMounts = [] } = pod.spec.containers[0];
    const mounts = volumeMounts.map(({ name, mountPath }: Manifest) => [mountPath, folderOf(pod, name)]);
    const place = { address: pod.status.podIP, mounts: Object.fromEntries(mounts) };
    const variables: Record<string, string> = {};
    const evaluate = (text: string) => expand(localise(toTargetPorts(text), place), variables);
    for (const { name, value, valueFrom: { secretKeyRef, fieldRef } = {} as Manifest } of env) {
      if (secretKeyRef) variables[name] = secretOf(secretKeyRef.name, secretKeyRef.key);
      else variables[name] = fieldRef ? fieldOf(pod, fieldRef.fieldPath) : evaluate(value);
    }
    return start([...command, ...args].map(evaluate), variables);
  }

  function control(pod: Manifest) {
    const port = (name: string) => localPort(portOf(pod, name));
    const probe = (name: Probe) => {
      const settings = pod.spec.containers[0][name];
      return passes(settings, pod.status.podIP, port((settings.httpGet ?? settings.tcpSocket).port));
    };
    return { probe, start: () => startPod(pod), address: (name: string) => `${pod.status.podIP}:${port(name)}` };
  }

  const ofComponent = (component: string) =>
    pods.filter((pod) => selects({ "app.kubernetes.io/component": component }, pod)).map(control);
  return { pods: ofComponent, secretOf };
}

export type LocalPod = ReturnType<Awaited<ReturnType<typeof localKubernetes>>["pods"]>[number];
