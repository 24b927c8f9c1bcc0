import { type Command, InvalidArgumentError } from "commander";
import { decimal, integer, listOf, notBlank, size } from "../flags/values.ts";

export interface ChelseaFlags {
  length: number;
  samples: number;
}

export interface TopThetaFlags extends ChelseaFlags {
  budgets: number[];
  points: number;
  alpha: number;
}

export interface PrefillFlags {
  length?: number;
  samples: number;
  seed: number;
}

export interface SearchFlags extends PrefillFlags {
  maxLossRise: number;
  minRetrieval: number;
}

export interface DeltaFlags extends PrefillFlags {
  coverages: number[];
  cosine?: number;
}

export interface PyTorchFlags {
  lengths?: number[];
  samples: number;
  seed: number;
  python?: string;
}

export interface AttentionPredictorFlags extends PyTorchFlags {
  channels: number[];
  epochs: number;
  longSample?: number;
}

export interface ScorerFlags extends PyTorchFlags {
  steps: number;
}

export interface MoaFlags extends PyTorchFlags {
  densities: number[];
  validationLength?: number;
  validationSamples: number;
  block: number;
  minSpan: number;
}

const MOST_SAMPLES = 4096;

function list(parse: (text: string) => number, defaults?: number[]) {
  const read = listOf((part) => [parse(part)], defaults);
  return (text: string, earlier?: number[]): number[] => read(text, earlier).sort((a, b) => a - b);
}

function density(text: string): number {
  const value = decimal(text);
  if (value <= 0 || value > 1)
    throw new InvalidArgumentError("Expected numbers above 0 and up to 1, such as 0.25,0.5.");
  return value;
}

function between(least: number, most: number) {
  return (text: string): number => {
    const value = decimal(text);
    if (value < least || value > most) throw new InvalidArgumentError(`Expected a number from ${least} to ${most}.`);
    return value;
  };
}

function channels(text: string): number[] {
  const counts = text.split(",");
  if (counts.length !== 2) throw new InvalidArgumentError("Expected two counts, such as 4,8.");
  return [integer(2, 16)(counts[0].trim()), integer(2, 32)(counts[1].trim())];
}

function addPyTorchFlags(command: Command, samples: number): Command {
  return command
    .option("--lengths <tokens>", "lengths of the samples (default: 1K,2K)", list(size()))
    .option("--samples <count>", "samples of each length", integer(1, MOST_SAMPLES), samples)
    .option("--seed <number>", "chooses the samples", integer(0), 0)
    .option("--python <path>", "an interpreter that has the packages (default: one set up in the cache)", notBlank);
}

export function addAttentionPredictorFlags(command: Command): void {
  addPyTorchFlags(command, 6)
    .option("--channels <counts>", "channels of the two convolutions, from 2,2 to 16,32", channels, [4, 8])
    .option("--epochs <count>", "rounds of training, of which the best is kept", integer(1), 6)
    .option("--long-sample <tokens>", "also report on one sample of this length", size());
}

export function addChelseaFlags(command: Command): void {
  command
    .option("--length <tokens>", "length of the samples", size(), 2048)
    .option("--samples <count>", "samples to average over", integer(1, MOST_SAMPLES), 8);
}

export function addTopThetaFlags(command: Command): void {
  const budgets = [128, 256, 512];
  command
    .option(
      "--budgets <counts>",
      "entries that a head should keep; each takes a pass over the samples",
      list(size(), budgets),
      budgets,
    )
    .option("--length <tokens>", "length of the samples, up to the context", size(), 8192)
    .option("--samples <count>", "samples to average over", integer(1, MOST_SAMPLES), 2)
    .option("--points <count>", "context lengths that get a threshold", integer(1, 8192), 16)
    .option("--alpha <number>", "standard deviations to add to each mean; below 0 keeps more", decimal, 0);
}

export function addLocretFlags(command: Command): void {
  addPyTorchFlags(command, 24).option("--steps <count>", "training steps for each layer", integer(1), 1500);
}

export function addLteFlags(command: Command): void {
  addPyTorchFlags(command, 24).option("--steps <count>", "training steps for each layer", integer(1), 600);
}

export function addMoaFlags(command: Command): void {
  const densities = [0.125, 0.25, 0.5, 0.75];
  addPyTorchFlags(command, 8)
    .option("--densities <shares>", "shares of the cache to make plans for", list(density, densities), densities)
    .option("--validation-length <tokens>", "length to compare plans at (default: twice the longest)", size())
    .option("--validation-samples <count>", "samples to compare them on", integer(1, MOST_SAMPLES), 2)
    .option("--block <tokens>", "spans are multiples of this, and the first block always stays", size(), 64)
    .option("--min-span <tokens>", "the shortest span", size(), 192);
}

function addPrefillFlags(command: Command, samples: number): Command {
  return command
    .option("--length <tokens>", "length of the samples (default: 4K, or the context if that is less)", size())
    .option("--samples <count>", "samples to measure on", integer(1, MOST_SAMPLES), samples)
    .option("--seed <number>", "chooses the samples", integer(0), 0);
}

export function addSearchFlags(command: Command): void {
  addPrefillFlags(command, 8)
    .option("--max-loss-rise <nats>", "how far a continuation's loss may rise above dense", between(0, 100), 0.02)
    .option("--min-retrieval <share>", "the share of dense retrieval that must remain", between(0, 1), 0.9);
}

export function addDeltaFlags(command: Command): void {
  const coverages = [0.75, 0.9, 0.95, 0.99];
  addPrefillFlags(command, 4)
    .option("--coverages <shares>", "shares of the attention to make tables for", list(density, coverages), coverages)
    .option("--cosine <number>", "one cosine for all modes (default: each mode's is tuned)", between(-1, 2));
}
