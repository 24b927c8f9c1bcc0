import type { ExpertMlp } from "../../common/model/config.ts";
import type { ExpertSlices, MlpSlices } from "../../common/model/mlp-weights.ts";
import type { Matrix } from "../../kernels/device.ts";
import { closingInput, innerColumns } from "./closing.ts";
import { type Branch, inOrder, type LoadContext, type Stage } from "./context.ts";
import { loadProjections } from "./linear.ts";
import { loadMlp } from "./mlp.ts";

/** This rank's share of a mixture of experts. Every rank has the same input, so all choose alike. */
export async function loadExperts(
  context: LoadContext,
  { slices, routing, experts, expertSize }: ExpertMlp & { slices: ExpertSlices },
  { input, output }: Branch,
): Promise<Stage> {
  const { workspace, weights } = context;
  const width = slices.experts[0].gate.weight.rows.count;
  const logits = workspace.floats("expert logits", experts);
  const choices = workspace.ints("choices", 2 * routing.chosen);
  const inputs = input.repeatHeads(routing.chosen);
  const gates = workspace.heads("expert gates", routing.chosen, width).heads;
  const inner = workspace.heads("expert inner", routing.chosen, width).heads;
  const results = workspace.heads("expert results", routing.chosen, output.width).heads;
  const shared = workspace.floats("shared expert", output.width);
  const closing = closingInput(context, inner, innerColumns(context, expertSize));

  async function loadAll(part: keyof MlpSlices): Promise<Matrix[]> {
    const matrices: Matrix[] = [];
    for (const expert of slices.experts) matrices.push(await weights.matrix(expert[part].weight));
    return matrices;
  }
  const score = await loadProjections(context, [input, slices.router, logits]);
  const bias = slices.choiceBias ? await weights.vector([slices.choiceBias]) : workspace.zeros(experts);
  const [gate, up, down] = [await loadAll("gate"), await loadAll("up"), await loadAll("down")];

  return inOrder(
    score,
    (program, { rows }) => {
      program.route(rows, logits, bias, routing, choices);
      program.expertMatmul(rows, inputs, gate, choices, gates);
      program.expertMatmul(rows, inputs, up, choices, inner);
      program.gate(rows, context.config.activation, gates, inner);
    },
    closing.gather,
    (program, { rows }) => {
      program.expertMatmul(rows, closing.input, down, choices, results);
      program.sumChoices(rows, results, choices, output);
    },
    slices.shared && (await loadMlp(context, slices.shared, { input, output: shared })),
    slices.shared && ((program, { rows }) => program.add(rows, shared, output)),
  );
}
