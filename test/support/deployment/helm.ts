import { join } from "node:path";
import { expect } from "vitest";
import { parseAllDocuments } from "yaml";
import { packageRoot } from "../../../common/installation.ts";
import { runCommand } from "../command-line.ts";
import { extraCertificates } from "../extra-certificates.ts";
import { fetchHelm, fetchValidator } from "./tools.js";

// biome-ignore lint/suspicious/noExplicitAny: Kubernetes' own schemas check the shapes.
export type Manifest = any;

export interface Release {
  name?: string;
  /** Of helm/examples. */
  examples?: string[];
  values?: object;
}

export const NAMESPACE = "ml";
const CHART = join(packageRoot, "helm");
const registryEnv = { ...process.env, ...extraCertificates };

/** Helm sees no cluster but one that `flags` names. */
export async function helm(command: "lint" | "template", release: Release, flags: string[] = []) {
  const { name = "llm", examples = [], values = {} } = release;
  const files = [...examples.map((example) => join(CHART, "examples", `${example}.yaml`)), "-"];
  const args = [command, ...(command === "template" ? [name] : []), CHART, `--namespace=${NAMESPACE}`];
  return runCommand([await fetchHelm(registryEnv), ...args, ...files.map((file) => `--values=${file}`), ...flags], {
    input: JSON.stringify({ image: { repository: "headshard" }, ...values }),
    env: { PATH: process.env.PATH, HOME: "/nonexistent", KUBECONFIG: "/dev/null" },
  });
}

export async function render(release: Release, flags: string[] = []): Promise<Manifest[]> {
  const { code, stdout, stderr } = await helm("template", release, flags);
  expect(code, stderr).toBe(0);
  const documents = parseAllDocuments(stdout);
  expect(documents.flatMap(({ errors }) => errors)).toEqual([]);
  return documents.map((document) => document.toJS()).filter(Boolean);
}

export function find(manifests: Manifest[], kind: string, nameEnding: string): Manifest {
  const found = manifests.filter((each) => each.kind === kind && each.metadata.name.endsWith(nameEnding));
  expect(found, `${kind} ${nameEnding}`).toHaveLength(1);
  return found[0];
}

/** The pod, or the template of the pods, that a manifest makes. */
export const podOf = (manifest: Manifest): Manifest | undefined =>
  manifest.kind === "Pod" ? manifest : (manifest.spec?.template ?? manifest.spec?.leaderWorkerTemplate?.workerTemplate);

export const selects = (selector: Record<string, string>, pod: Manifest) =>
  Object.entries(selector).every(([label, value]) => pod.metadata.labels[label] === value);

/** One line for each manifest, which starts with INFO if it passes the strict schemas of that Kubernetes version. */
export async function validate(manifests: Manifest[], version: string): Promise<string[]> {
  const { stdout, stderr } = await runCommand(
    ["python3", "-m", "kubernetes_validate", "--strict", "-k", version, "-"],
    {
      input: manifests.map((manifest) => JSON.stringify(manifest)).join("\n---\n"),
      env: { ...process.env, PYTHONPATH: await fetchValidator(registryEnv) },
    },
  );
  expect(stderr).toBe("");
  return stdout.trim().split("\n");
}
