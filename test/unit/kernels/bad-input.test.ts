import { setTimeout } from "node:timers/promises";
import { expect, test, vi } from "vitest";
import type { NativeDevice } from "../../../kernels/addon.ts";
import type { Device, PagePool } from "../../../kernels/device.ts";
import type { Attention, KeyPart, PageDirectory, Routing } from "../../../kernels/program.ts";
import { type DrawSettings, SamplingBatch } from "../../../kernels/sampling.ts";
import { View } from "../../../kernels/view.ts";
import { addon, anyCpu, anyTarget } from "../../support/kernels/devices.ts";
import { directoryOf } from "../../support/kernels/directory.ts";
import { Fenced, intsOf } from "../../support/kernels/fenced.ts";
import { Random, times } from "../../support/random.ts";

const NEUTRAL: DrawSettings = { temperature: 1, topK: 0, topP: 1, minP: 0, repetitionPenalty: 1 };
const ROUTING: Routing = {
  chosen: 2,
  scoring: "softmax",
  groups: 4,
  keptGroups: 2,
  scoresPerGroup: 1,
  normalize: true,
  factor: 1,
};

async function expectWorking(device: Device): Promise<void> {
  const values = Fenced.of(device, [[1, 2]]);
  device.program.add(1, values.view, values.view);
  await device.run();
  expect(values.read()).toEqual([[2, 4]]);
}

/** Sound arguments for every operation, for a test to spoil one of. */
function parts(device: Device) {
  const { program } = device;
  const [x, y] = times(2, () => device.floats(2, 8));
  const cache = { pool: device.pagePool("bfloat16", 2, 4, 8), first: 0, count: 1 };
  const columns = { start: 0, count: 8 };
  const listing = (pages: number[], length: number, windows = [9, 9]) =>
    directoryOf(device, [{ lists: [{ pages, length }], windows }]);
  const values = { cache, columns };
  const key = { ...values, queries: x };
  const attend = (changes: Partial<Attention>, directory = listing([1, 0], 6)) =>
    program.attend(2, directory, { keys: [key], values, scale: 1, output: y, ...changes });
  const attendWithKey = (changes: Partial<KeyPart>, directory?: PageDirectory) =>
    attend({ keys: [key, { ...key, ...changes }] }, directory);
  const choices = intsOf(device, [0, 0, 1, 0]);
  const route = (changes: Partial<Routing>, bias = y) => program.route(2, x, bias, { ...ROUTING, ...changes }, choices);
  const sample = (fill: (batch: SamplingBatch) => void, firstRow = 0) => {
    const batch = new SamplingBatch(device);
    fill(batch);
    batch.upload();
    program.sample(1, x, firstRow, batch);
  };
  const ints = intsOf(device, [0, 1, 2, -1]);
  const matrix = device.matrix("Q4_0", 8, 8, 3);
  const one = device.floats(2, 1);
  const logits = (keys: KeyPart[], directory = listing([1, 0], 6)) =>
    program.logits(2, directory, { keys, scale: 1 }, y);
  const match = (count: number, firstIndex: number, chunk: number, matches = choices) =>
    program.matchNeighbours(count, x, 2, ints, firstIndex, chunk, matches);
  const mix = (words: number[], mixes = 1) => program.mixRows(mixes, x, 2, intsOf(device, words));
  const attendBiased = (bias: PagePool, biased = 6) =>
    attend({ bias }, directoryOf(device, [{ lists: [{ pages: [1, 0], length: 6, biased }], windows: [9, 9] }]));
  const views = { x, y, one, ints, choices, matrix, cache, values, key };
  return { device, program, ...views, listing, attend, attendWithKey, attendBiased, logits, match, mix, route, sample };
}

type Spoil = (sound: ReturnType<typeof parts>) => unknown;

const BAD_PROGRAMS: [string, Spoil][] = [
  ["copy: a view is empty", (p) => p.program.copy(0, p.x, p.y)],
  ["copy: a count or offset is negative", (p) => p.program.copy(1, p.x.columns(-1, 8), p.y)],
  ["copy: a view runs past the end", (p) => p.program.copy(3, p.x, p.y)],
  ["copy: a view runs past the end", (p) => p.program.copy(2, p.x, p.y.columns(1, 8))],
  ["copy: a view runs past the end", (p) => p.program.copy(5, new View(p.x.buffer, 0, 2 ** 30, 8), p.y)],
  ["copy: no such buffer", (p) => p.program.copy(1, new View(999, 0, 8, 8), p.y)],
  ["copy: a buffer has the wrong element type", (p) => p.program.copy(1, new View(p.ints.id, 0, 8, 8), p.y)],
  ["add: two views differ in shape", (p) => p.program.add(1, p.x.splitHeads(2), p.y)],
  ["rmsNorm: two views differ in shape", (p) => p.program.rmsNorm(1, p.x, p.y.columns(0, 4), 0, p.y)],
  ["gate: a count or offset is negative", (p) => p.program.gate(1, "none" as "silu", p.x, p.y)],
  ["gatherRows: no such row", (p) => p.program.gatherRows(1, p.x, 2, p.ints, 2, p.y)],
  ["gatherRows: no such row", (p) => p.program.gatherRows(1, p.x, 2, p.ints, 3, p.y)],
  ["gatherRows: a buffer holds too few", (p) => p.program.gatherRows(1, p.x, 2, p.ints, 2 ** 31 - 1, p.y)],
  ["embed: no such matrix", (p) => p.program.embed(1, { ...p.matrix, id: 9 }, 0, p.ints, 1, p.y)],
  ["embed: the output is not as wide", (p) => p.program.embed(1, p.matrix, 0, p.ints, 1, p.y.columns(0, 7))],
  ["multiply: the factors need the target's shape", (p) => p.program.multiply(2, p.x.columns(0, 2), p.y)],
  ["multiply: the factors need the target's shape", (p) => p.program.multiply(2, p.one, p.y.splitHeads(2))],
  ["layerNorm: two views differ", (p) => p.program.layerNorm(2, p.x, p.x, p.one, 1, p.y)],
  ["rotaryTable: the table needs two columns", (p) => p.program.rotaryTable(1, p.ints, p.x, 1, p.y)],
  [
    "rotaryTable: the table needs two columns",
    (p) => p.program.rotaryTable(1, p.ints, p.x.columns(0, 2), 1, p.y.splitHeads(2)),
  ],
  ["rotate: the table does not fit", (p) => p.program.rotate(1, p.x.splitHeads(2), false, p.y.columns(0, 4))],
  ["rotate: the table does not fit", (p) => p.program.rotate(1, p.x.columns(0, 7), false, p.y.columns(0, 7))],
  ["matmul: a view does not fit", (p) => p.program.matmul(1, [{ ...p, input: p.x, output: p.y.columns(0, 7) }])],
  [
    "matmul: the operation takes a view with one",
    (p) => p.program.matmul(1, [{ ...p, input: p.x.splitHeads(2), output: p.y }]),
  ],
  ["append: the entries do not fit", (p) => p.program.append(2, p.x.columns(0, 7), p.listing([0], 2), p.cache)],
  ["append: a row has no slot", (p) => p.program.append(2, p.x, p.listing([0], 1), p.cache)],
  ["append: a page lies outside the pool", (p) => p.program.append(2, p.x, p.listing([2, 0], 5), p.cache)],
  ["attend: a page lies outside the pool", (p) => p.attend({}, p.listing([-1, 0], 8))],
  ["attend: a page list has a negative length", (p) => p.attend({}, p.listing([0], -1))],
  ["attend: a record lies outside", (p) => p.attend({}, p.listing([0], 2 ** 31 - 1))],
  ["attend: a record lies outside", (p) => p.attendWithKey({ cache: { ...p.cache, first: 2 ** 31 - 1 } })],
  ["attend: a row is malformed", (p) => p.attend({}, p.listing([0], 2, [1, -1]))],
  ["attend: a record lies outside", (p) => p.attend({}, { ...p.listing([0], 2), sequencesOffset: 2 ** 31 - 1 })],
  ["attend: a sequence lies outside the batch", (p) => p.attend({}, p.listing([0], 3, [1, 1, 1]))],
  ["attend: the sequences do not follow", (p) => p.attend({}, p.listing([0], 2, []))],
  ["attend: a range of columns runs past", (p) => p.attendWithKey({ columns: { start: 1, count: 8 } })],
  ["attend: queries and keys differ", (p) => p.attendWithKey({ columns: { start: 0, count: 7 } })],
  ["attend: the output does not fit the queries", (p) => p.attendWithKey({ queries: p.x.repeatHeads(2) })],
  ["attend: the output does not fit the values", (p) => p.attend({ output: p.y.columns(0, 7) })],
  [
    "attend: the query heads do not divide",
    (p) => p.attend({ values: { ...p.values, cache: { ...p.cache, count: 2 } } }),
  ],
  ["attend: a cache has no heads", (p) => p.attendWithKey({ cache: { ...p.cache, count: 0 } })],
  ["attend: a key has one or two parts", (p) => p.attend({ keys: [] })],
  ["attend: a key has one or two parts", (p) => p.attend({ keys: [p.key, p.key, p.key] })],
  ["attend: a view must have one value per head", (p) => p.attend({ logSumExp: p.x })],
  ["attend: the keys' cache does not fit", (p) => p.attendWithKey({ cache: { ...p.cache, count: 2 } })],
  [
    "attend: the keys' cache does not fit",
    (p) => p.attendWithKey({ cache: { ...p.cache, pool: p.device.pagePool("float32", 2, 4, 8) } }),
  ],
  [
    "attend: a page lies outside the pool",
    (p) => p.attendWithKey({ cache: { ...p.cache, pool: p.device.pagePool("bfloat16", 1, 4, 8) } }),
  ],
  [
    "attend: a head's keys and values differ in length",
    (p) => {
      const lists = [3, 2].map((length) => ({ pages: [0], length }));
      p.attendWithKey({ cache: { ...p.cache, first: 1 } }, directoryOf(p.device, [{ lists, windows: [9, 9] }]));
    },
  ],
  ["merge: two views differ in shape", (p) => p.program.merge(2, p.x, p.one, p.y.columns(0, 7), p.one)],
  ["merge: a view must have one value per head", (p) => p.program.merge(2, p.x, p.x, p.y, p.one)],
  ["merge: a view must have one value per head", (p) => p.program.merge(2, p.x, p.one, p.y, p.one.repeatHeads(2))],
  ["readEntries: the entries run past the end", (p) => p.program.readEntries(2, p.listing([0], 3), p.cache, 2, p.y)],
  [
    "readEntries: the entries run past the end",
    (p) => p.program.readEntries(2, p.listing([0], 3), p.cache, 2 ** 31 - 1, p.y),
  ],
  ["readEntries: a page lies outside the pool", (p) => p.program.readEntries(2, p.listing([2], 3), p.cache, 0, p.y)],
  [
    "readEntries: the entries do not fit",
    (p) => p.program.readEntries(2, p.listing([0], 3), p.cache, 0, p.y.columns(0, 7)),
  ],
  [
    "readEntries: entries are read from one sequence",
    (p) => p.program.readEntries(2, directoryOf(p.device, []), p.cache, 0, p.y),
  ],
  ["attend: the bias needs one float32", (p) => p.attendBiased(p.device.pagePool("bfloat16", 2, 4, 1))],
  ["attend: the bias needs one float32", (p) => p.attendBiased(p.device.pagePool("float32", 2, 4, 2))],
  ["attend: the bias needs one float32", (p) => p.attendBiased(p.device.pagePool("float32", 4, 2, 1))],
  ["attend: a page lies outside the pool", (p) => p.attendBiased(p.device.pagePool("float32", 1, 4, 1))],
  ["attend: a page list has a negative length", (p) => p.attendBiased(p.device.pagePool("float32", 2, 4, 1), -1)],
  ["readSlots: a slot lies outside the pool", (p) => p.program.readSlots(2, p.cache.pool, p.ints, 2, p.y)],
  ["readSlots: a buffer holds too few", (p) => p.program.readSlots(2, p.cache.pool, p.ints, 2 ** 31 - 1, p.y)],
  [
    "writeSlots: a slot lies outside the pool",
    (p) => p.program.writeSlots(1, p.x, intsOf(p.device, [8]), 0, p.cache.pool),
  ],
  ["writeSlots: the entries do not fit", (p) => p.program.writeSlots(1, p.x.columns(0, 7), p.ints, 0, p.cache.pool)],
  ["logits: logits are taken of one sequence", (p) => p.logits([p.key], directoryOf(p.device, []))],
  ["logits: a page lies outside the pool", (p) => p.logits([p.key], p.listing([0, 2], 6))],
  ["logits: a row is malformed", (p) => p.logits([p.key], p.listing([0], 2, [1, -1]))],
  ["logits: a sequence lies outside the batch", (p) => p.logits([p.key], p.listing([0], 3, [1, 1, 1]))],
  ["logits: the output does not fit the queries", (p) => p.logits([{ ...p.key, queries: p.x.repeatHeads(2) }])],
  [
    "logits: the parts of a head's keys differ in length",
    (p) => {
      const lists = [3, 2].map((length) => ({ pages: [0], length }));
      p.logits(
        [p.key, { ...p.key, cache: { ...p.cache, first: 1 } }],
        directoryOf(p.device, [{ lists, windows: [9, 9] }]),
      );
    },
  ],
  ["softmax: the ratio must be from 0 to 1", (p) => p.program.softmax(2, p.x, { ratio: Number.NaN, counts: p.one })],
  ["softmax: a view must have one value per head", (p) => p.program.softmax(2, p.x, { ratio: 1, counts: p.y })],
  ["sumRows: two views differ in shape", (p) => p.program.sumRows(2, p.x, p.y.splitHeads(2))],
  ["matchNeighbours: no such row", (p) => p.match(3, 0, 2)],
  ["matchNeighbours: no such row", (p) => p.match(2, 1, 2)],
  ["matchNeighbours: no such row", (p) => p.match(1, 3, 2)],
  ["matchNeighbours: a buffer holds too few", (p) => p.match(1000, 0, 2)],
  ...[0, 3, 1026].map((chunk): [string, Spoil] => [
    "matchNeighbours: a chunk must be an even",
    (p) => p.match(2, 0, chunk),
  ]),
  ["matchNeighbours: the matches would overwrite", (p) => p.match(2, 0, 2, p.ints)],
  ["mixRows: no such row", (p) => p.mix([2, 3, 0])],
  ["mixRows: no such row", (p) => p.mix([0, 3, 1, -1, 0])],
  ["mixRows: a mix's terms lie outside", (p) => p.mix([0, -1, 1])],
  ["mixRows: a mix's terms lie outside", (p) => p.mix([0, 3, 2 ** 31 - 1])],
  ["mixRows: a buffer holds too few", (p) => p.mix([0, 3, 0], 1000)],
  ["route: two views differ in shape", (p) => p.route({}, p.one)],
  ["route: the experts do not divide", (p) => p.route({ groups: 3 })],
  ["route: the experts do not divide", (p) => p.route({ groups: 0, keptGroups: 0 })],
  ["route: the experts do not divide", (p) => p.route({ keptGroups: 5 })],
  ["route: the groups hold too few", (p) => p.route({ chosen: 0 })],
  ["route: the groups hold too few", (p) => p.route({ chosen: 5 })],
  ["route: the groups hold too few", (p) => p.route({ scoresPerGroup: 3 })],
  ["route: a buffer holds too few", (p) => p.program.route(100, p.device.floats(100, 8), p.y, ROUTING, p.choices)],
  ["expertMatmul: no such expert", (p) => p.program.expertMatmul(2, p.x, [p.matrix], p.choices, p.y)],
  ["expertMatmul: no such expert", (p) => p.program.expertMatmul(1, p.x, [], p.choices, p.y)],
  ["expertMatmul: no such expert", (p) => p.program.expertMatmul(1, p.x, [p.matrix], intsOf(p.device, [-1, 0]), p.y)],
  ["expertMatmul: two views differ", (p) => p.program.expertMatmul(1, p.x.repeatHeads(2), [p.matrix], p.choices, p.y)],
  [
    "expertMatmul: a view does not fit",
    (p) => p.program.expertMatmul(1, p.x, [p.matrix, p.device.matrix("F32", 7, 8, 0)], p.choices, p.y),
  ],
  [
    "expertMatmul: a buffer holds too few",
    (p) => p.program.expertMatmul(1, p.x.repeatHeads(200), [p.matrix], p.choices, p.y.repeatHeads(200)),
  ],
  ["sumChoices: two views differ in shape", (p) => p.program.sumChoices(2, p.x.splitHeads(2), p.choices, p.y)],
  ["sumChoices: a buffer holds too few", (p) => p.program.sumChoices(2, p.x.repeatHeads(100), p.choices, p.y)],
  ["allReduce: the rows must be contiguous", (p) => p.program.allReduce(2, p.x.columns(0, 4))],
  ["allReduce: a count or offset is negative", (p) => p.program.allReduce(2, p.x, "min" as "max")],
  ["broadcast: the rows must be contiguous", (p) => p.program.broadcast(2, 0, p.x.columns(0, 4))],
  ["allGather: a range of columns runs past", (p) => p.program.allGather(1, [{ start: 9, count: 0 }], p.x)],
  ["sample: a scored token is outside", (p) => p.sample((batch) => batch.addScore(8, 0))],
  ["sample: too many log-probabilities", (p) => p.sample((batch) => batch.addScore(0, 9))],
  ["sample: a sampling value is out of range", (p) => p.sample((batch) => batch.addDraw(NEUTRAL, 1, 0))],
  ["sample: a sampling value is out of range", (p) => p.sample((batch) => batch.addDraw(NEUTRAL, Number.NaN, 0))],
  ["sample: a buffer holds too few", (p) => p.sample((batch) => batch.addScore(0, 0), 1000)],
  [
    "sample: an adjusted token is outside",
    (p) =>
      p.sample((batch) => {
        batch.addDraw(NEUTRAL, 0, 0);
        batch.adjust(8, 0, false, 0);
      }),
  ],
];

test.each(BAD_PROGRAMS)("program %#: %s", async (message, record) => {
  const device = anyTarget.open();
  record(parts(device));
  await expect(device.run()).rejects.toThrow(message);
  await expectWorking(device);
});

test.each<[string, Spoil]>([
  ["whole number", (p) => p.device.floats(-1, 4)],
  ["whole number", (p) => p.device.floats(0.5, 1)],
  ["whole number", (p) => p.device.floats(Number.NaN, 1)],
  ["out of memory", (p) => p.device.floats(2 ** 24, 2 ** 24)],
  ["unknown element type", (p) => p.device.pagePool("float8" as "float32", 1, 1, 1)],
  ["larger than the buffer", (p) => p.device.write(p.x, new Float32Array(17))],
  ["smaller than the read", (p) => p.device.read(p.x, new Float32Array(17))],
  ["expected a typed array", (p) => p.device.write(p.x, [1] as never)],
  ["the array is too short", (p) => p.ints.upload(p.ints.ints.length + 1)],
  ["unknown weight type Q3_X", (p) => p.device.matrix("Q3_X", 1, 32, 0)],
  ["size of the matrix", (p) => p.device.matrix("F32", 0, 32, 0)],
  ["size of the matrix", (p) => p.device.matrix("F32", 1, 2 ** 30, 0)],
  ["out of memory", (p) => p.device.matrix("F32", 2 ** 24, 2 ** 24, 0)],
  ["skipped columns", (p) => p.device.matrix("Q4_0", 1, 32, 32)],
  ["rows lie outside", (p) => p.device.fillMatrix(p.matrix, 7, 2, new Uint8Array(36), 18)],
  ["data is shorter", (p) => p.device.fillMatrix(p.matrix, 0, 2, new Uint8Array(35), 18)],
  ["data is shorter", (p) => p.device.fillMatrix(p.matrix, 0, 2, new Uint8Array(36), 2 ** 48)],
  ["has no kernel form", () => anyCpu.open({ form: "abacus" })],
  ["thread count", () => anyCpu.open({ threads: 0 })],
  ["rank is outside", () => anyCpu.open({ group: { descriptor: 2 ** 30, rank: 2, rankCount: 2, timeoutMs: 1 } })],
  ["shared memory", () => anyCpu.open({ group: { descriptor: 2 ** 30, rank: 0, rankCount: 2, timeoutMs: 1 } })],
])("call %#: %s", async (message, call) => {
  const device = anyTarget.open();
  const sound = parts(device);
  expect(() => call(sound)).toThrow(message);
  await expectWorking(device);
});

test("a program with changed or missing words runs or is refused, and the device goes on", async () => {
  const device = anyTarget.open();
  const { program, x, y, one, ints, choices, matrix, cache, key, listing, attend, route, sample, ...sound } =
    parts(device);
  program.embed(2, matrix, 0, ints, 1, x);
  program.gatherRows(2, x, 2, ints, 0, y);
  program.rmsNorm(2, x, y, 1e-5, y);
  program.rotaryTable(2, ints, x.columns(0, 4), 1, y);
  // With a head stride of 0, two billion heads would be a sound program, and a slow one.
  program.rotate(2, y, true, x.splitHeads(1));
  program.matmul(2, [{ input: x, matrix, output: y }]);
  program.gate(2, "silu", x, y);
  program.append(2, x, listing([1, 0], 6), cache);
  attend({ keys: [key, key], logSumExp: one });
  program.merge(2, x, one, y, one);
  program.readEntries(2, listing([1, 0], 6), cache, 3, x);
  sound.attendBiased(device.pagePool("float32", 2, 4, 1));
  const bytes = { ...cache, pool: device.pagePool("int8", 2, 4, 8) };
  program.writeSlots(2, x, ints, 1, bytes.pool);
  program.readSlots(2, bytes.pool, ints, 0, x);
  attend({ keys: [{ ...key, cache: bytes }], values: { ...key, cache: bytes } });
  sound.logits([key, { ...key, cache: bytes }]);
  program.softmax(2, y.splitHeads(1), { ratio: 0.5, counts: one });
  program.sumRows(2, x, y);
  sound.match(2, 0, 2, device.ints());
  sound.mix([1, 3, 1, 0, 0]);
  route({ chosen: 1 });
  program.expertMatmul(
    2,
    x,
    times(8, () => matrix),
    choices,
    y,
  );
  program.sumChoices(2, y, choices, x);
  program.allGather(2, [{ start: 0, count: 8 }], y);
  sample((batch) => batch.addDraw(NEUTRAL, 0.5, 2));
  const recorded: number[] = [];
  const submit = vi.spyOn(program, "submitTo");
  await program.submitTo({
    run: async (words, length) => void recorded.push(...words.subarray(0, length)),
  } as NativeDevice);
  const runWords = (words: number[]) => {
    submit.mockImplementationOnce((native) => native.run(Int32Array.from(words), words.length));
    return device.run();
  };

  await runWords(recorded);
  await expect(runWords([addon.operations.length, 1])).rejects.toThrow("unknown operation");
  await expect(runWords(recorded.slice(0, -1))).rejects.toThrow("the program is cut short");
  const random = new Random(1);
  for (let round = 0; round < 3000; round++) {
    const words = [...recorded];
    for (let changes = random.integer(1, 3); changes > 0; changes--) {
      const word = random.pick([-1, 0, 1, 2, 3, 5, 8, 9, 255, 2 ** 31 - 1, -(2 ** 31)]);
      words[random.integer(0, words.length - 1)] = word;
    }
    await runWords(words).catch((error) => expect(error).toBeInstanceOf(Error));
  }
  await expectWorking(device);
});

test("a running device takes no call but close, which stops the program", async () => {
  const device = anyCpu.open();
  const [input, output] = times(2, () => device.floats(512, 1024));
  const matrix = device.matrix("F32", 1024, 1024, 0);
  // Minutes of work, unless it is stopped.
  for (let step = 0; step < 50_000; step++) device.program.matmul(512, [{ input, matrix, output }]);
  const running = device.run();
  expect(() => device.floats(1, 1)).toThrow("running a program");
  expect(() => device.read(output, new Float32Array(1))).toThrow("running a program");
  expect(() => device.run()).toThrow("running a program");
  await setTimeout(20);
  device.close();
  await expect(running).rejects.toThrow("the device was closed");
  expect(() => device.floats(1, 1)).toThrow("the device is closed");
  expect(() => device.run()).toThrow("the device is closed");
});
