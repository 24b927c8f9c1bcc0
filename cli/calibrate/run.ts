import { basename } from "node:path";
import { weightsFingerprintOf } from "../../common/checkpoint/fingerprint.ts";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { availableCores } from "../../common/cores.ts";
import { UserError } from "../../common/errors.ts";
import { architectureOf } from "../../common/model/architectures/config.ts";
import { globalLayers } from "../../common/model/cache-units.ts";
import { cachedArtifactPath, readArtifact } from "../../common/policies/artifacts/files.ts";
import { ARTIFACT_FORMAT, ARTIFACT_VERSION } from "../../common/policies/artifacts/format.ts";
import { openTextModel } from "../../coordinator/text/open.ts";
import { fetchModel } from "../flags/model.ts";
import { progressBar } from "../progress-bar.ts";
import type { BuildRanks } from "../serve.ts";
import type { CalibrateFlags } from "./calibration.ts";
import { Corpus, readTexts } from "./corpus.ts";
import type { Method } from "./methods.ts";
import { checkWritable, refuseOtherFile, userPath, writeChecked } from "./output.ts";
import type { Report } from "./report.ts";

/** What is quickest to check comes first: the files, the model, and only then the method's work. */
export async function runCalibration(method: Method, flags: CalibrateFlags, buildRanks: BuildRanks): Promise<Report> {
  const started = performance.now();
  const files = (flags.text ?? []).map(userPath);
  const text = await readTexts(files);
  const named = flags.out && userPath(flags.out);
  if (named) await refuseOtherFile(named);

  const checkpoint = await openCheckpoint(await fetchModel(flags));
  const architecture = architectureOf(checkpoint.config);
  if (architecture) {
    throw new UserError(
      `${checkpoint.path} takes no policies, since its ${architecture} layers decide what they keep and read`,
    );
  }
  if (globalLayers(checkpoint.config).length === 0) {
    throw new UserError(`every layer of ${checkpoint.path} has a sliding window, so policies have nothing to act on`);
  }
  const cachedPath = cachedArtifactPath(checkpoint, method.name);
  const out = named ?? cachedPath;
  await checkWritable(out);
  const corpus = await Corpus.of(text, (await openTextModel(checkpoint)).tokenizer);

  const { calibrate } = await method.load();
  const bar = progressBar(process.stderr);
  const calibrated = await calibrate({
    checkpoint,
    corpus,
    flags,
    threads: flags.threads ?? availableCores(),
    buildRanks,
    onProgress: (stage, share) => bar.show(stage.padEnd(20), share),
  }).finally(bar.end);

  const { data, settings = {}, measures = {} } = calibrated;
  const model = { name: basename(userPath(checkpoint.path), ".gguf"), fingerprint: weightsFingerprintOf(checkpoint) };
  const about = { text: files.map((file) => basename(file)), settings, measures };
  const artifact = { format: ARTIFACT_FORMAT, version: ARTIFACT_VERSION, method: method.name, model, about, data };
  const json = `${JSON.stringify(artifact)}\n`;
  await writeChecked(out, json, (path) => readArtifact(path, checkpoint.config, model.fingerprint));
  const seconds = Math.round((performance.now() - started) / 1000);
  const bytes = Buffer.byteLength(json);
  return { method: method.name, model, out, bytes, cached: out === cachedPath, seconds, settings, measures };
}
