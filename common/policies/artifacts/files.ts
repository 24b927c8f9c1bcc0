import { existsSync } from "node:fs";
import { join } from "node:path";
import type { z } from "zod";
import type { Checkpoint } from "../../checkpoint/checkpoint.ts";
import { weightsFingerprintOf } from "../../checkpoint/fingerprint.ts";
import { UserError } from "../../errors.ts";
import { cacheDirectory, packageRoot } from "../../installation.ts";
import { globalLayers, unitCount } from "../../model/cache-units.ts";
import type { ModelConfig } from "../../model/config.ts";
import { usesElAttention } from "../../model/el-attention.ts";
import { readJsonFile } from "../../text-file.ts";
import { STAGE_TAPS, scorerInputWidth } from "../retention/lte-scorer.ts";
import {
  ARTIFACT_VERSION,
  type Artifacts,
  artifactData,
  artifactFile,
  type ByteMatrix,
  CALIBRATED_METHODS,
  type CalibratedMethod,
  METHODS_OF_ANY_CACHE,
} from "./format.ts";

const pathUnder = (root: string, fingerprint: string, method: string) =>
  join(root, "artifacts", fingerprint, `${method}.json`);

/** Where `calibrate` writes unless told otherwise, and a server looks unasked. */
export function cachedArtifactPath(checkpoint: Checkpoint, method: CalibratedMethod): string {
  return pathUnder(cacheDirectory(), weightsFingerprintOf(checkpoint), method);
}

function parse<Schema extends z.ZodType>(schema: Schema, value: unknown, path: string): z.output<Schema> {
  const { data, error } = schema.safeParse(value);
  if (!error) return data;
  const [issue] = error.issues;
  throw new UserError(
    `${path} is not a whole artifact of \`headshard calibrate\`: ${issue.path.join(".")}: ${issue.message}`,
  );
}

function fitsModel(artifact: Artifacts, config: ModelConfig): boolean {
  const {
    chelsea,
    locret,
    lte,
    moa,
    trianglemix,
    sale,
    delta,
    "attention-predictor": network,
    "top-theta": thresholds,
  } = artifact;
  const layers = globalLayers(config);
  const coversUnits = (table: unknown[][]) =>
    layers.every((layer) => table[layer]?.length === unitCount(config, layer));
  const hasColumns = ({ scales, bytes }: ByteMatrix, columns: number) =>
    Buffer.from(bytes, "base64").length === scales.length * columns;
  const hasEveryHead = (table: unknown[][]) => layers.every((layer) => table[layer]?.length === config.queryHeads);
  if (trianglemix) return trianglemix.start <= config.layers.length;
  if (sale) return hasEveryHead(sale.errors) && sale.errors.flat().every(({ length }) => length === sale.rungs.length);
  if (delta) return delta.tables.every(({ tau }) => hasEveryHead(tau));
  if (network) {
    const { first, second, readout } = network;
    const perFirst = [first.biases, ...second.weights].every(({ length }) => length === first.weights.length);
    return perFirst && [second.biases, readout].every(({ length }) => length === second.weights.length);
  }
  if (thresholds) {
    const coversHeads = (heads: number[][] = []) =>
      heads.length === config.queryHeads && heads.every(({ length }) => length === thresholds.lengths.length);
    return thresholds.tables.every(({ layerK, pre, post, dropped }) =>
      layers.every((layer) => layerK[layer] && [pre, post, dropped].every((table) => coversHeads(table[layer]))),
    );
  }
  if (lte) {
    const fits = ({ gains, stages }: (typeof lte.layers)[number][number], layer: number) => {
      const widths = [gains.length, ...stages.map(({ scales }) => scales.length)];
      const chains = stages.every(
        (stage, place) =>
          hasColumns(stage, STAGE_TAPS[place] * widths[place]) && stage.biases.length === widths[place + 1],
      );
      return chains && widths[0] === scorerInputWidth(config, layer) && widths[STAGE_TAPS.length] === 1;
    };
    return coversUnits(lte.layers) && layers.every((layer) => lte.layers[layer].every((scorer) => fits(scorer, layer)));
  }
  if (chelsea) return coversUnits(chelsea.unmatched);
  if (moa) return moa.plans.every(({ rules }) => coversUnits(rules));
  return layers.every((layer) => {
    const head = locret?.layers[layer];
    if (head?.second.scales.length !== unitCount(config, layer)) return false;
    return hasColumns(head.first, config.hiddenSize) && hasColumns(head.second, head.first.scales.length);
  });
}

const usableMethods = (config: ModelConfig) => (usesElAttention(config) ? METHODS_OF_ANY_CACHE : CALIBRATED_METHODS);

export async function readArtifact(path: string, config: ModelConfig, fingerprint: string): Promise<Artifacts> {
  const { version, method, model, data } = parse(artifactFile, await readJsonFile(path), path);
  if (version > ARTIFACT_VERSION) {
    throw new UserError(`${path} has format version ${version}, and this release reads up to ${ARTIFACT_VERSION}`);
  }
  const known = CALIBRATED_METHODS.find((name) => name === method);
  if (!known) {
    throw new UserError(`${path} is for ${JSON.stringify(method)}; choose from ${CALIBRATED_METHODS.join(", ")}`);
  }
  if (model.fingerprint !== fingerprint) {
    throw new UserError(
      `${path} was made for another model, ${JSON.stringify(model.name)} (fingerprint ${model.fingerprint}, not ${fingerprint}); make one for this model with \`headshard calibrate ${known}\``,
    );
  }
  if (!usableMethods(config).includes(known)) {
    throw new UserError(`${path} describes ordinary keys and values, so it needs --el-attention off`);
  }
  const artifact: Artifacts = { [known]: parse(artifactData[known], data, path) };
  if (!fitsModel(artifact, config)) throw new UserError(`${path} does not fit the model's layers and heads`);
  return artifact;
}

/** Files that the user names come before those in the cache, and those before the ones that the package ships. */
export async function findArtifacts(checkpoint: Checkpoint, named: readonly string[] = []): Promise<Artifacts> {
  const fingerprint = weightsFingerprintOf(checkpoint);
  const artifacts: Artifacts = {};
  const take = async (path: string) =>
    Object.assign(artifacts, await readArtifact(path, checkpoint.config, fingerprint));
  for (const path of named) await take(path);
  for (const method of usableMethods(checkpoint.config)) {
    const found = [cacheDirectory(), packageRoot].map((root) => pathUnder(root, fingerprint, method)).find(existsSync);
    if (found && !artifacts[method]) await take(found);
  }
  return artifacts;
}
