import { Command, InvalidArgumentError } from "commander";
import { UserError } from "../../../common/errors.ts";
import { addCredentialFlags, type CredentialFlags } from "../../flags/access.ts";
import { addModelFlags, type ModelFlags } from "../../flags/model.ts";
import { checked, decimal, integer, listOf, notBlank, serverUrl, size } from "../../flags/values.ts";
import type { BuildRanks } from "../../serve.ts";
import { METRICS, type Objectives } from "./figures.ts";
import { MOST_IN_FLIGHT } from "./load.ts";
import { type LengthFlags, SCENARIO_NAMES } from "./scenarios.ts";
import { addForwardedFlags, forwardedBy, isForwarded } from "./serve-flags.ts";

export type Backend = "openai" | "grpc";

export interface ServeBenchFlags extends ModelFlags, LengthFlags, CredentialFlags {
  baseUrl?: string;
  address?: string;
  tls?: boolean;
  servedModelName?: string;
  backend?: Backend[];
  tensorParallelSize: number[];
  dataParallelSize: number[];
  scenario: string[];
  maxConcurrency?: number[];
  requestRate?: number[];
  numPrompts?: number;
  numWarmups: number;
  requestTimeout: number;
  seed: number;
  metricPercentiles: number[];
  goodput?: Objectives;
  resultDir?: string;
  json?: boolean;
}

const LONGEST = 2 ** 20;
const SLOWEST_RATE = 0.001;
const ONE = [1];
const RANDOM = ["random"];
const PERCENTILES = [50, 90, 99];

const counts = (most: number, fallback?: number[]) => listOf((text) => [integer(1, most)(text)], fallback);
const percentile = checked(decimal, (value) => value >= 0 && value <= 100, "percentiles from 0 to 100");
const finiteRate = checked(decimal, (value) => value >= SLOWEST_RATE, `rates of at least ${SLOWEST_RATE}, or inf`);
const rate = (text: string) => (text === "inf" ? [Number.POSITIVE_INFINITY] : finiteRate(text));
const ratio = (text: string) => checked(decimal, (value) => value >= 0 && value < 1, "at least 0 and below 1")(text)[0];
const prefixLength = (text: string) => (text === "0" ? 0 : size(LONGEST)(text));

function backend(text: string): Backend[] {
  if (text === "openai" || text === "grpc") return [text];
  if (text === "vllm") return ["openai"];
  throw new InvalidArgumentError("The backends are openai, which is HTTP, and grpc.");
}

function scenario(text: string): string[] {
  const named = SCENARIO_NAMES.filter((name) => name === text || (text === "gla" && name.startsWith("gla-")));
  if (named.length > 0) return named;
  throw new InvalidArgumentError(`The scenarios are ${SCENARIO_NAMES.join(", ")}; gla means every gla-*.`);
}

function objectives(text: string, earlier: Objectives = {}): Objectives {
  const entries = text
    .trim()
    .split(/[\s,]+/)
    .map((pair) => {
      const [, metric, ms] = /^(\w+):(\d+(?:\.\d+)?)$/.exec(pair) ?? [];
      if (METRICS.some((name) => name === metric)) return [metric, Number(ms)];
      throw new InvalidArgumentError(
        `Expected METRIC:MILLISECONDS, such as ttft:500, with one of ${METRICS.join(", ")}.`,
      );
    });
  return { ...earlier, ...Object.fromEntries(entries) };
}

/** Refuses typed flags that would have no effect. */
function checkFlags(command: Command, flags: ServeBenchFlags): void {
  const typed = command.options.filter((option) => command.getOptionValueSource(option.attributeName()) === "cli");
  if (flags.baseUrl || flags.address) {
    const stray = typed.find((option) => isForwarded(option) || /parallel-size|revision/.test(option.name()));
    if (stray) throw new UserError(`${stray.long} is for a server that the benchmark starts, not for a running one`);
    if (flags.backend?.includes("openai") && !flags.baseUrl) throw new UserError("--backend openai needs --base-url");
    if (flags.backend?.includes("grpc") && !flags.address) throw new UserError("--backend grpc needs --address");
  } else if (flags.model === undefined) {
    throw new UserError("name a model to serve, or a running server with --base-url (HTTP) or --address (gRPC)");
  }
  const credential = typed.find((option) => /^(api-key|tls)/.test(option.name()));
  if (credential && !flags.baseUrl && !flags.address) {
    throw new UserError(`${credential.long} is for a running server; name it with --base-url or --address`);
  }
  const length = typed.find((option) => option.name().startsWith("random-"));
  if (length && !flags.scenario.includes("random")) throw new UserError(`${length.long} is for --scenario random`);
  if (flags.requestRate && flags.scenario.every((name) => name === "token-gap")) {
    throw new UserError("--scenario token-gap takes no --request-rate; --max-concurrency sets its streams");
  }
}

export function serveBenchCommand(buildRanks: BuildRanks): Command {
  const command = addModelFlags(new Command("serve"))
    .description("measure latency, throughput and goodput under load, on servers that it starts or on a running one")
    .option("--base-url <url>", "a running server's HTTP address", serverUrl)
    .option("--address <host:port>", "a running server's gRPC address", notBlank)
    .option("--tls", "connect to --address with TLS, as any --tls-* file also does")
    .option("--served-model-name <name>", "the model's name in the APIs", notBlank)
    .option("--backend <list>", "openai (HTTP) or grpc (default: each that has an address, or openai)", listOf(backend))
    .option("--tensor-parallel-size <list>", "ranks of each replica; also -tp", counts(1024, ONE), ONE)
    .option("--data-parallel-size <list>", "replicas; also -dp", counts(1024, ONE), ONE)
    .option("--scenario <list>", `some of ${SCENARIO_NAMES.join(", ")}`, listOf(scenario, RANDOM), RANDOM)
    .option("--scale <divisor>", "divides the lengths (default: a named scenario is halved until it fits)", integer(1))
    .option("--random-input-len <tokens>", "tokens in each prompt", size(LONGEST), 1024)
    .option("--random-output-len <tokens>", "tokens in each reply", size(LONGEST), 128)
    .option("--random-range-ratio <ratio>", "lengths vary by this share, up and down", ratio, 0)
    .option("--random-prefix-len <tokens>", "further tokens that all the prompts begin with", prefixLength, 0)
    .option("--max-concurrency <list>", "most requests in flight (default: the scenario's)", counts(MOST_IN_FLIGHT))
    .option("--request-rate <list>", "Poisson arrivals per second; inf sends as soon as there is room", listOf(rate))
    .option("--num-prompts <count>", "requests in each run (default: 32, or 4 for each in flight)", integer(1, 100_000))
    .option("--num-warmups <count>", "short requests before the first run", integer(0, 1000), 1)
    .option("--request-timeout <seconds>", "a request that takes longer fails", integer(1, 86_400), 3600)
    .option("--seed <integer>", "chooses the lengths and the arrivals", integer(0), 0)
    .option("--metric-percentiles <list>", "percentiles to report", listOf(percentile, PERCENTILES), PERCENTILES)
    .option("--goodput <objectives...>", "what a good request keeps to, in ms, as in ttft:500 tpot:50", objectives)
    .option("--result-dir <folder>", "also write report.json and report.html there", notBlank)
    .option("--json", "print the report as JSON");
  return addForwardedFlags(addCredentialFlags(command)).action(async (_model, given: ServeBenchFlags) => {
    // A variable or a config file that names a server for `chat` must not aim a load at it.
    const typed = (key: "baseUrl" | "address") =>
      command.getOptionValueSource(key) === "cli" ? given[key] : undefined;
    const flags = { ...given, baseUrl: typed("baseUrl"), address: typed("address") };
    checkFlags(command, flags);
    await (await import("./main.ts")).benchServe(flags, forwardedBy(command), buildRanks);
  });
}
