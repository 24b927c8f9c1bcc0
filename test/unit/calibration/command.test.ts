// A script stands in for Python, so these cover everything up to the job and after its result.
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { afterEach, expect, onTestFinished, test, vi } from "vitest";
import { managedPython } from "../../../cli/calibrate/environment.ts";
import { constrainedLengths } from "../../../cli/calibrate/moa.ts";
import type { Sample } from "../../../cli/calibrate/samples.ts";
import { calibrateCommand } from "../../../cli/calibrate.ts";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { packageRoot } from "../../../common/installation.ts";
import { planShards } from "../../../common/model/shard-plan.ts";
import { findArtifacts } from "../../../common/policies/artifacts/files.ts";
import { choosePolicies } from "../../../common/policies/choose.ts";
import { copyOfFixture, fixturePath, patchJson, refusal, scratchFile } from "../../support/checkpoint-files.ts";
import { times } from "../../support/random.ts";
import { scratchFolder } from "../../support/scratch-folder.ts";

const MODEL = fixturePath("tiny-llama");
const TEXT = ["--text", fixturePath("demo/passage.txt")];
const MOA = ["moa", MODEL, ...TEXT, "--samples=1", "--block=16", "--min-span=48"];
const PREDICTOR = ["attention-predictor", MODEL, ...TEXT];
const PLANS = { block: 16, minSpan: 48, plans: [{ density: 0.5, rules: times(2, () => times(3, () => [0, 0.5])) }] };

afterEach(() => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
});

function script(name: string, body: string): string {
  const path = scratchFile(name, `#!/bin/sh\n${body}\n`);
  chmodSync(path, 0o755);
  return path;
}

/** It keeps its job beside itself. */
const pythonSaying = (...messages: object[]) =>
  script(
    "python",
    ['cat > "$0.job"', "echo noise", ...messages.map((line) => `echo '${JSON.stringify(line)}'`)].join("\n"),
  );

/** An empty cache, and what is printed from here on. */
function isolate() {
  const cache = scratchFolder();
  vi.stubEnv("HEADSHARD_CACHE_DIR", cache);
  const [log, write] = [
    vi.spyOn(console, "log").mockReturnValue(),
    vi.spyOn(process.stderr, "write").mockReturnValue(true),
  ];
  return { cache, stdout: () => log.mock.calls.join("\n"), stderr: () => write.mock.calls.join("") };
}

async function calibrate(...args: string[]): Promise<void> {
  const listening = vi.spyOn(process, "on").mockReturnThis();
  onTestFinished(() => listening.mockRestore());
  const command = calibrateCommand(async () => {});
  for (const method of command.commands) method.exitOverride();
  await command.parseAsync(args, { from: "user" });
}

test("the artifact goes where a server finds it, with progress and a report", async () => {
  const { cache, stdout, stderr } = isolate();
  const python = pythonSaying({ stage: "Profiling", share: 0.5 }, { result: { data: PLANS, measures: { loss: 1 } } });
  await calibrate(...MOA, "--densities=0.5,0.25", "--densities=0.5", `--python=${python}`, "--json");

  expect(await findArtifacts(await openCheckpoint(MODEL))).toEqual({ moa: PLANS });
  const report = JSON.parse(stdout());
  expect(report).toMatchObject({ method: "moa", model: { name: "tiny-llama" }, cached: true, measures: { loss: 1 } });
  expect(report.out).toBe(join(cache, "artifacts", report.model.fingerprint, "moa.json"));
  expect(readdirSync(dirname(report.out))).toEqual(["moa.json"]);
  expect(stderr()).toMatch(/Profiling .* 50%/);

  const { model, settings } = JSON.parse(readFileSync(`${python}.job`, "utf8"));
  expect(model.layers).toMatchObject(times(2, () => ({ units: 3, window: null })));
  expect(settings).toMatchObject({ densities: [0.25, 0.5], constrained_lengths: [1024], block: 16, min_span: 48 });
  const lengths = [...settings.samples, ...settings.validation].map(
    ({ prompt, answer }) => prompt.length + answer.length,
  );
  expect(lengths).toEqual([256, 512, 1024, 1024]);
});

test("attention-predictor trains on questions and continuations that outgrow its budget", async () => {
  isolate();
  const kernel = times(3, () => [0, 1, 0]);
  const data = {
    inputScale: 1000,
    first: { weights: times(2, () => kernel), biases: [0, 1] },
    second: { weights: times(3, () => [kernel, kernel]), biases: [0, 0, 0] },
    readout: [1, 2, 3],
  };
  const python = pythonSaying({ result: { data } });
  await calibrate(...PREDICTOR, "--samples=3", "--channels=2,3", "--long-sample=900", `--python=${python}`);
  expect(await findArtifacts(await openCheckpoint(MODEL))).toEqual({ "attention-predictor": data });

  const { method, settings } = JSON.parse(readFileSync(`${python}.job`, "utf8"));
  expect([method, settings.channels]).toEqual(["attention-predictor", [2, 3]]);
  const kinds = (samples: Sample[]) =>
    samples.map(
      ({ prompt, answer, source }) => `${source[1] > 0 ? "asks" : "goes on"} ${prompt.length + answer.length}`,
    );
  // The other default length, 512 in this context, leaves nothing to choose.
  expect(kinds(settings.samples)).toEqual(["asks 1024", "asks 1024", "goes on 1024"]);
  expect(kinds(settings.held_out)).toEqual([...times(4, () => "asks 1024"), ...times(2, () => "goes on 1024")]);
  expect(kinds(settings.long_samples)).toEqual(["goes on 900"]);
});

test.each([
  ["refuses", () => pythonSaying({ refusal: "it lacks scipy" }), /^it lacks scipy$/],
  ["crashes", () => script("python", "echo MemoryError >&2; exit 1"), /calibration failed in .*: MemoryError/],
  ["is killed", () => script("python", "kill -9 $$"), /SIGKILL, perhaps for lack of memory/],
  ["says nothing", () => pythonSaying(), /gave no result/],
  ["gives too little", () => pythonSaying({ result: { data: {} } }), /not a whole artifact/],
  ["is missing", () => join(scratchFolder(), "python"), /cannot run .*no such program/],
])("an earlier artifact survives a Python that %s", async (_, python, reason) => {
  isolate();
  const earlier = '{"format":"headshard-artifact"}';
  const out = scratchFile("moa.json", earlier);
  expect(await refusal(calibrate(...MOA, "--python", python(), "--out", out))).toMatch(reason);
  expect(readFileSync(out, "utf8")).toBe(earlier);
  expect(readdirSync(dirname(out))).toEqual(["moa.json"]);
});

test.each([
  [[], /name a method first; choose from .*locret, lte, moa/],
  [["snapkv", MODEL, ...TEXT], /unknown method "snapkv"; choose from .*locret, lte, moa/],
  [["locret", MODEL], /--text FILE/],
  [["locret", ...TEXT], /name a model/],
  [["locret", MODEL, "--text", "absent.txt"], /no such file/],
  [["locret", MODEL, ...TEXT, "--lengths=512,2K"], /--lengths must be from 256 to 1024/],
  [["locret", MODEL, ...TEXT, "--block=16"], /unknown option/],
  [["locret", fixturePath("families/mistral"), ...TEXT], /every layer .* has a sliding window/],
  [["locret", fixturePath("families/deepseek-v3.gguf"), ...TEXT, "--samples=1"], /its Hugging Face folder/],
  [["lte", fixturePath("variants/mea"), ...TEXT], /virtual heads/],
  [["locret", fixturePath("variants/gta-authors"), ...TEXT, "--samples=1"], /Headshard's checkpoint format/],
  [[...PREDICTOR, "--lengths=512"], /--lengths must be from 768 to 1024/],
  [[...PREDICTOR, "--long-sample=7K"], /--long-sample must be from 768 to 1024/],
  [[...PREDICTOR, "--channels=4"], /two counts/],
  [[...PREDICTOR, "--channels=17,8"], /2 to 16/],
  [["moa", MODEL, ...TEXT], /no plan has a density of 0.125: the shortest span, 192/],
  [[...MOA, "--densities=50"], /above 0 and up to 1/],
  [[...MOA, "--min-span=16"], /at least 32, not 16/],
  [[...MOA, "--min-span=512", "--densities=0.5"], /--lengths must reach past the shortest span/],
  [[...MOA, "--validation-length=4K"], /--validation-length must be from 256 to 1024/],
  [[...MOA, "--out", MODEL], /is a folder/],
])("bad arguments are refused before Python starts: %#", async (args, reason) => {
  isolate();
  const python = pythonSaying();
  await expect(calibrate(...args, "--python", python)).rejects.toThrow(reason);
  expect(existsSync(`${python}.job`)).toBe(false);
});

test.each([
  ["trianglemix", ["--max-loss-rise=100", "--min-retrieval=0"], { start: 0, curve: [{ start: 0 }] }],
  ["sale", [], { block: 64, keyBlock: 32, local: 192, bits: 8, error: expect.any(Number) }],
  [
    "delta",
    ["--cosine=0.3", "--coverages=0.8"],
    {
      cosines: { dpxa: 0.3, kv: 0.3, xattention: 0.3 },
      tables: ["dpxa", "xattention"].map((mode) => ({ mode, cosine: 0.3, coverage: 0.8 })),
    },
  ],
])("%s's artifact is what a request then gets", async (method, flags, data) => {
  isolate();
  await calibrate(method, MODEL, ...TEXT, "--samples=1", "--threads=1", ...flags);
  const checkpoint = await openCheckpoint(MODEL);
  const [{ config }, artifacts] = [checkpoint, await findArtifacts(checkpoint)];
  expect(artifacts).toMatchObject({ [method]: data });

  const shards = planShards(config, 1, 1);
  const setting = { config, shards, pageEntries: 16, longestChunk: 512, artifacts, textOf: String };
  const prefill = method === "delta" ? "delta:coverage=0.8" : method;
  expect(choosePolicies({ prefill }, setting).prefill?.plan(4096)?.settings).toMatchObject(
    {
      trianglemix: { start: 0 },
      sale: { tau: times(2, () => times(6, () => expect.any(Number))) },
      delta: { cosine: 0.3, tau: artifacts.delta?.tables[0].tau },
    }[method] as object,
  );
});

test.each([
  [["trianglemix", MODEL, "--length=512"], /--length must be from 1024 to 1024/],
  [["sale", MODEL, "--length=2K"], /--length must be from 1024 to 1024/],
  [["sale", MODEL, "--min-retrieval=90"], /from 0 to 1\./],
  [["trianglemix", MODEL, "--max-loss-rise=-1"], /from 0 to 100/],
  [["delta", MODEL, "--coverages=0.9,0"], /above 0 and up to 1/],
  [["delta", MODEL, "--cosine=3"], /from -1 to 2/],
  [["sale", fixturePath("variants/mea")], /sale compares real keys/],
  [["delta", fixturePath("variants/mea")], /delta compares real keys/],
])("sparse prefill is not calibrated on bad flags or an unsuitable model: %#", async (args, reason) => {
  isolate();
  await expect(calibrate(...args, ...TEXT)).rejects.toThrow(reason);
});

test("a context that is too short for sparse prefill is refused", async () => {
  isolate();
  const model = copyOfFixture("tiny-llama");
  patchJson(model, "config.json", { max_position_embeddings: 512 });
  expect(await refusal(calibrate("trianglemix", model, ...TEXT))).toMatch(/context of 512 tokens is too short/);
});

test("--out neither replaces another kind of file, nor fails only after the work", async () => {
  isolate();
  const [notes, python] = [scratchFile("notes.txt", "mine"), `--python=${pythonSaying()}`];
  expect(await refusal(calibrate(...MOA, python, "--out", notes))).toContain("is not an artifact");
  expect(await refusal(calibrate(...MOA, python, "--out", join(notes, "moa.json")))).toContain("cannot write");
  expect(readFileSync(notes, "utf8")).toBe("mine");
});

test("densities hold from 2K to the context, or to 32K", () => {
  expect(constrainedLengths(5000)).toEqual([2048, 3072, 4096, 5000]);
  expect(constrainedLengths(131_072).slice(-2)).toEqual([31_744, 32_768]);
});

test("the environment is installed once, and not kept if that fails", async () => {
  const { cache, stderr } = isolate();
  const notes = scratchFolder();
  const python3 = script(
    "python3",
    `case $2 in
      venv) mkdir -p "$4/bin" && cp "$0" "$4/bin/python";;
      pip) echo "$@" >> ${notes}/installs; if [ -e ${notes}/offline ]; then echo no network >&2; exit 1; fi;;
    esac`,
  );
  vi.stubEnv("PATH", `${dirname(python3)}:${process.env.PATH}`);
  mkdirSync(join(notes, "offline"));
  expect(await refusal(managedPython())).toMatch(/could not install PyTorch \(no network\).*--python PATH/);
  expect(readdirSync(join(cache, "python"))).toEqual([]);

  rmSync(join(notes, "offline"), { recursive: true });
  const [first, second] = await Promise.all([managedPython(), managedPython()]);
  expect(second).toBe(first);
  expect(stderr()).toContain(`into ${dirname(dirname(first))}, which takes about 6 GB`);
  const installs = readFileSync(join(notes, "installs"), "utf8").trim().split("\n");
  expect(installs).toEqual(
    times(2, () => expect.stringContaining(`-r ${join(packageRoot, "training", "calibrate", "requirements.txt")}`)),
  );
});
