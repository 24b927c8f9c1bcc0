import type { Case } from "../trial.ts";

const HEADS = 3;
const PAIRS = { ragged: 7, aligned: 32, large: 256 };
const LAST_POSITION = 131_071;

export const rowwiseCases: Case[] = [
  {
    operation: "copy",
    prepare(trial) {
      const { rows, width } = trial;
      const [source, target] = [trial.input(rows, width, HEADS), trial.output(rows, width, HEADS)];
      return (program) => program.copy(rows, source, target);
    },
  },
  {
    operation: "gatherRows",
    prepare(trial) {
      const { rows, width } = trial;
      const indices = trial.ints([-1, ...trial.random.permutation(rows + 2)]);
      const [source, target] = [trial.input(rows + 2, width), trial.output(rows, width)];
      return (program) => program.gatherRows(rows, source, rows + 2, indices, 1, target);
    },
  },
  {
    operation: "add",
    prepare(trial) {
      const { rows, width } = trial;
      const [source, target] = [trial.input(rows, width, HEADS), trial.inPlace(rows, width, HEADS)];
      return (program) => program.add(rows, source, target);
    },
  },
  ...[false, true].map(
    (perHead): Case => ({
      operation: "multiply",
      variant: perHead ? "per head" : "per value",
      prepare(trial) {
        const { rows, width } = trial;
        const [source, target] = [trial.input(rows, perHead ? 1 : width, HEADS), trial.inPlace(rows, width, HEADS)];
        return (program) => program.multiply(rows, source, target);
      },
    }),
  ),
  {
    operation: "rmsNorm",
    prepare(trial) {
      const { rows, width } = trial;
      const gain = trial.device.constant(Float32Array.from({ length: width }, () => trial.random.value()));
      const [source, target] = [trial.input(rows, width, HEADS), trial.output(rows, width, HEADS)];
      return (program) => program.rmsNorm(rows, source, gain.repeatHeads(HEADS), 0.01, target);
    },
  },
  {
    operation: "layerNorm",
    prepare(trial) {
      const { rows, width, random } = trial;
      const constant = () => trial.device.constant(Float32Array.from({ length: width }, () => random.value()));
      const [gain, bias] = [constant().repeatHeads(HEADS), constant().repeatHeads(HEADS)];
      const [source, target] = [trial.input(rows, width, HEADS, () => random.next()), trial.output(rows, width, HEADS)];
      return (program) => program.layerNorm(rows, source, gain, bias, 0.01, target);
    },
  },
  {
    operation: "rotaryTable",
    prepare(trial) {
      const { rows, random } = trial;
      const pairs = trial.pick(PAIRS);
      const positions = trial.ints(Array.from({ length: rows }, (_, row) => (row ? random.below(LAST_POSITION) : 0)));
      const frequencies = trial.input(1, pairs, 2, (pair) => 10_000 ** (-(pair + random.next()) / pairs));
      const table = trial.output(rows, 2 * pairs, 2);
      return (program) => program.rotaryTable(rows, positions, frequencies, 1.2, table);
    },
  },
  ...[false, true].map(
    (interleaved): Case => ({
      operation: "rotate",
      variant: interleaved ? "interleaved" : "halves",
      prepare(trial) {
        const [rows, width] = [trial.rows, 2 * trial.pick(PAIRS)];
        const [table, target] = [trial.input(rows, width, 2), trial.inPlace(rows, width, 2 * HEADS)];
        return (program) => program.rotate(rows, table, interleaved, target);
      },
    }),
  ),
  {
    operation: "activate",
    variant: "sigmoid",
    prepare(trial) {
      const target = trial.inPlace(trial.rows, trial.width);
      return (program) => program.activate(trial.rows, "sigmoid", target);
    },
  },
  ...(["silu", "gelu"] as const).map(
    (activation): Case => ({
      operation: "gate",
      variant: activation,
      prepare(trial) {
        const { rows, width } = trial;
        const [gates, target] = [trial.input(rows, width, 1, () => trial.random.value(4)), trial.inPlace(rows, width)];
        return (program) => program.gate(rows, activation, gates, target);
      },
    }),
  ),
];
