import { TENSOR_TYPES, type TensorType } from "../../../common/checkpoint/tensor.ts";
import type { IntBuffer } from "../../../kernels/int-buffer.ts";
import type { Routing } from "../../../kernels/program.ts";
import type { Case, Trial } from "../trial.ts";

const TYPES = Object.keys(TENSOR_TYPES) as TensorType[];
const EXPERTS = 5;
const CHOSEN = 2;
const FIRST_TOKEN = 11;

const ROUTINGS: Routing[] = [
  { chosen: 2, scoring: "softmax", groups: 1, keptGroups: 1, scoresPerGroup: 1, normalize: false, factor: 1 },
  { chosen: 5, scoring: "sigmoid", groups: 4, keptGroups: 2, scoresPerGroup: 2, normalize: true, factor: 2.5 },
];

/** The large size has one row, as in decoding, whose speed is that of reading the weights. */
const matmulCase = (type: TensorType): Case => ({
  operation: "matmul",
  variant: type,
  rounds: true,
  prepare(trial) {
    const { width } = trial;
    const outputs = trial.pick({ ragged: 35, aligned: 48, large: 1027 });
    const matrix = trial.matrix(type, outputs, width);
    const batches = trial.pick({ ragged: [3, 19], aligned: [1, 37, 67], large: [1] }).map((rows) => ({
      rows,
      product: { input: trial.input(rows, width), matrix, output: trial.output(rows, outputs) },
    }));
    return (program) => {
      for (const { rows, product } of batches) program.matmul(rows, [product]);
    };
  },
});

const embedCase = (type: TensorType): Case => ({
  operation: "embed",
  variant: type,
  prepare(trial) {
    const { rows, width } = trial;
    const table = trial.matrix(type, rows, width);
    // The first and the last token belong to other ranks.
    const known = trial.random.permutation(rows).slice(2);
    const tokens = trial.ints([-1, ...known, rows].map((index) => FIRST_TOKEN + index));
    const output = trial.output(rows, width);
    return (program) => program.embed(rows, table, FIRST_TOKEN, tokens, 1.5, output);
  },
});

const routeCase = (routing: Routing): Case => ({
  operation: "route",
  variant: routing.scoring,
  prepare(trial) {
    const { rows, random } = trial;
    const experts = trial.pick({ ragged: 12, aligned: 64, large: 256 });
    const logits = trial.input(rows, experts, 1, () => random.value(3));
    const bias = trial.input(1, experts, 1, () => random.value(0.1));
    const words = 2 * rows * routing.chosen;
    const choices = trial.ints(Array(words).fill(-1));
    trial.compare(() => {
      choices.download(words);
      const indices = choices.ints.slice(0, words).filter((_, word) => word % 2 === 0);
      return [indices, choices.floats.slice(0, words).filter((_, word) => word % 2 === 1)];
    });
    return (program) => program.route(rows, logits, bias, routing, choices);
  },
});

/** The last expert is never chosen. */
function randomChoices({ device, random, rows }: Trial): IntBuffer {
  const choices = device.ints();
  choices.reserve(2 * rows * CHOSEN);
  let word = 0;
  for (let row = 0; row < rows; row++) {
    for (const expert of random.permutation(EXPERTS - 1).slice(0, CHOSEN)) {
      choices.ints[word++] = expert;
      choices.floats[word++] = random.next();
    }
  }
  choices.upload(word);
  return choices;
}

const expertsCase = (type: TensorType): Case => ({
  operation: "expertMatmul",
  variant: type,
  rounds: true,
  prepare(trial) {
    const { rows, width } = trial;
    const outputs = trial.pick({ ragged: 35, aligned: 32, large: 67 });
    const experts = Array.from({ length: EXPERTS }, () => trial.matrix(type, outputs, width));
    const choices = randomChoices(trial);
    const [input, output] = [trial.input(rows, width, CHOSEN), trial.output(rows, outputs, CHOSEN)];
    return (program) => program.expertMatmul(rows, input, experts, choices, output);
  },
});

export const productCases: Case[] = [
  ...TYPES.map(embedCase),
  ...TYPES.map(matmulCase),
  {
    operation: "matmul",
    variant: "shared input",
    rounds: true,
    prepare(trial) {
      const { rows, width } = trial;
      const input = trial.input(rows, width);
      const products = (["BF16", "Q4_K", "Q8_0"] as const).map((type, index) => {
        const outputs = 49 + 15 * index;
        return { input, matrix: trial.matrix(type, outputs, width), output: trial.output(rows, outputs) };
      });
      return (program) => program.matmul(rows, products);
    },
  },
  ...ROUTINGS.map(routeCase),
  ...(["BF16", "Q4_K"] as const).map(expertsCase),
  {
    operation: "sumChoices",
    prepare(trial) {
      const { rows, width } = trial;
      const choices = randomChoices(trial);
      const [values, target] = [trial.input(rows, width, CHOSEN), trial.output(rows, width)];
      return (program) => program.sumChoices(rows, values, choices, target);
    },
  },
];
