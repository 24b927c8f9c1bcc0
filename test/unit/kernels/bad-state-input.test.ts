import { expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import type { DeltaInputs, RetainedAttention, Runs, Taps } from "../../../kernels/program.ts";
import { View } from "../../../kernels/view.ts";
import { anyTarget } from "../../support/kernels/devices.ts";
import { directoryOf } from "../../support/kernels/directory.ts";
import { runsOf } from "../../support/kernels/runs.ts";
import { times } from "../../support/random.ts";

const HUGE = 2 ** 31 - 1;

/** Sound calls on two runs of two rows, for a test to spoil one argument of. */
function calls(device: Device) {
  const { program } = device;
  const [x, y] = times(2, () => device.floats(4, 4));
  const [one, logSumExp, reads] = times(3, () => device.floats(4, 1));
  const [wide, history, state, ranking] = [device.floats(4, 8), ...[12, 16, 5].map((width) => device.floats(2, width))];
  const [pool, store] = times(2, () => device.pagePool("bfloat16", 2, 2, 8));
  /** The changes are to the second record's words, by their place. */
  const runs = (changes: Record<number, number> = {}) =>
    runsOf(device, [[0, 2, 0, 1], Object.assign([2, 2, 5, 0], changes)], 2);
  const listing = (page = 1, window = 1) =>
    directoryOf(
      device,
      [0, page].map((own) => ({ lists: [{ pages: [own], length: 2 }], windows: [window, window] })),
    );
  const retained = { cache: { pool, first: 0, count: 1 }, queries: x, scale: 1, scores: one, window: 1, sinks: 1 };
  const sound = {
    look: (own: Runs = runs(), changes: Partial<Taps> = {}, states = history) =>
      program.lookBack(4, own, x, { taps: 2, dilation: 3, padding: y, ...changes }, states, wide),
    delta: (own: Runs = runs(), changes: Partial<DeltaInputs> = {}, output = y) =>
      program.deltaRule(
        4,
        own,
        { queries: x, keys: x, values: x, decays: one, strengths: one, rates: one, ...changes },
        state,
        output,
      ),
    retain: (own: Runs = runs(), changes: Partial<RetainedAttention> = {}, directory = listing()) =>
      program.attendRetained(4, own, directory, {
        ...retained,
        store,
        ranking,
        output: y,
        logSumExp,
        reads,
        ...changes,
      }),
  };
  return { ...sound, sound, device, runs, listing, x, one, wide, history };
}

type Calls = ReturnType<typeof calls>;
type Spoilt = [string, (sound: Calls) => unknown];

const BAD_RUNS: [string, (sound: Calls) => Runs][] = [
  ["the runs do not follow one another", (c) => c.runs({ 0: 1 })],
  ["the runs do not follow one another", (c) => c.runs({ 0: -1 })],
  ["the runs do not follow one another", (c) => c.runs({ 1: 0 })],
  ["a run lies outside the batch", (c) => c.runs({ 0: HUGE })],
  ["a run lies outside the batch", (c) => c.runs({ 1: 3 })],
  ["a position is out of range", (c) => c.runs({ 2: -1 })],
  ["a position is out of range", (c) => c.runs({ 2: HUGE })],
  ["a run's slot lies outside the states", (c) => c.runs({ 3: -1 })],
  ["a run's slot lies outside the states", (c) => c.runs({ 3: 2 })],
  ["two runs share a slot", (c) => c.runs({ 3: 1 })],
  ["a buffer holds too few", (c) => ({ ...c.runs(), offset: 249 })],
];

const OPERATIONS = { lookBack: "look", deltaRule: "delta", attendRetained: "retain" } as const;

test.each<Spoilt>([
  ...Object.entries(OPERATIONS).flatMap(([name, call]) =>
    BAD_RUNS.map(([message, runs]): Spoilt => [`${name}: ${message}`, (c) => c[call](runs(c))]),
  ),
  ["lookBack: a view runs past the end", (c) => c.look({ ...c.runs(), slots: 3 })],
  ["lookBack: the taps and the dilation must be", (c) => c.look(c.runs(), { dilation: 0 })],
  ["lookBack: the target needs the source's columns", (c) => c.look(c.runs(), { taps: HUGE })],
  ["lookBack: the state does not fit", (c) => c.look(c.runs(), { dilation: HUGE })],
  ["lookBack: two views differ", (c) => c.look(c.runs(), { padding: c.one })],
  ["lookBack: the states overlap", (c) => c.look(c.runs(), {}, new View(c.history.buffer, 0, 11, 12))],
  ["deltaRule: two views differ", (c) => c.delta(c.runs(), { keys: c.wide })],
  ["deltaRule: two views differ", (c) => c.delta(c.runs(), {}, c.one)],
  ["deltaRule: the values do not fit", (c) => c.delta(c.runs(), { values: c.wide.splitHeads(2) })],
  ["deltaRule: a view must have one value per head", (c) => c.delta(c.runs(), { rates: c.x })],
  ["deltaRule: the state does not fit", (c) => c.delta(c.runs(), { values: c.wide })],
  ["attendRetained: the runs are not the directory's", (c) => c.retain({ ...c.runs(), count: 1 })],
  ["attendRetained: the runs are not the directory's", (c) => c.retain(c.runs({ 1: 1 }))],
  ["attendRetained: an entry must be a key and a value", (c) => c.retain(c.runs(), { queries: c.wide })],
  ["attendRetained: each cache head needs a score", (c) => c.retain(c.runs(), { scores: c.x.splitHeads(4) })],
  ["attendRetained: the window must be", (c) => c.retain(c.runs(), { window: 0 })],
  ["attendRetained: the store is too small for the sinks", (c) => c.retain(c.runs(), { sinks: 3 })],
  [
    "attendRetained: the store's entries are not",
    (c) => c.retain(c.runs(), { store: c.device.pagePool("int8", 2, 2, 8) }),
  ],
  [
    "attendRetained: the store needs a page",
    (c) => c.retain(c.runs(), { store: c.device.pagePool("bfloat16", 1, 2, 8) }),
  ],
  ["attendRetained: the state does not fit", (c) => c.retain(c.runs(), { ranking: c.x })],
  ["attendRetained: a view must have one value per head", (c) => c.retain(c.runs(), { reads: c.x })],
  ["attendRetained: a page lies outside the pool", (c) => c.retain(c.runs({ 2: 0 }), {}, c.listing(2))],
  ["attendRetained: a row sees no entry to offer", (c) => c.retain(c.runs(), {}, c.listing(1, 0))],
  ...[-1, 0.5].map(
    (word): Spoilt => [
      "attendRetained: a slot's ranking is malformed",
      (c) => {
        c.device.write(c.history, Float32Array.of(word));
        c.retain(c.runs(), { ranking: c.history.columns(0, 5) });
      },
    ],
  ),
])("program %#: %s", async (message, record) => {
  const device = anyTarget.open();
  record(calls(device));
  await expect(device.run()).rejects.toThrow(message);
});

test("the calls are sound when nothing is spoilt, also after a failure and with no runs", async () => {
  const device = anyTarget.open();
  const { sound, runs, listing } = calls(device);
  sound.delta(runs({ 3: 1 }));
  await expect(device.run()).rejects.toThrow("share a slot");
  for (const call of Object.values(sound)) call();
  const none = { ...runs(), count: 0 };
  sound.look(none);
  sound.delta(none);
  sound.retain(none, {}, { ...listing(), sequenceCount: 0 });
  await expect(device.run()).resolves.toBeUndefined();
});
