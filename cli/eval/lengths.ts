// Chooses prompt lengths at which dense solves the tasks: where it fails, a policy has nothing to lose.
import { UserError } from "../../common/errors.ts";
import type { CaseBuilder } from "./cases.ts";
import type { Client } from "./client.ts";
import { holdsAnswer } from "./measure.ts";
import { DENSE } from "./policies.ts";
import { DECODED_TOKENS } from "./speed.ts";
import type { TaskName } from "./tasks.ts";

/** Longer prompts take minutes each on a CPU, so they wait to be asked for. */
const CANDIDATES = [4096, 2048, 1024, 512, 256];
const PROBE_DEPTHS = [0.25, 0.75, 0.5];
/** No measured prompt has this number, so lengths are not chosen for dense's luck on those. */
const PROBE_SAMPLE = -1;

/** Longest first. */
export function candidateLengths(maxLength: number, textTokens: number): number[] {
  const lengths = CANDIDATES.filter((length) => length + DECODED_TOKENS <= maxLength && length <= textTokens);
  if (lengths.length > 0) return lengths;
  const shortest = Math.min(...CANDIDATES);
  const limit = textTokens < shortest ? `--text has only ${textTokens}` : `the server takes only ${maxLength}`;
  throw new UserError(`${limit} tokens, too few to choose a length; give --lengths`);
}

async function solvesMost(client: Pick<Client, "generate">, builder: CaseBuilder, task: TaskName, length: number) {
  const text = await builder.filler.cut(length, 0, 1);
  let lead = 0;
  for (const depth of PROBE_DEPTHS) {
    const {
      prompt,
      maxTokens,
      answers = [],
    } = await builder.taskCase({ length, task, depth, sample: PROBE_SAMPLE }, text);
    lead += holdsAnswer((await client.generate(prompt, maxTokens, DENSE.specs)).text, answers) ? 1 : -1;
    if (Math.abs(lead) > PROBE_DEPTHS.length / 2) break;
  }
  return lead > 0;
}

/** The longest candidate that suits every task that any candidate suits, and the one below it. */
export async function chooseLengths(
  client: Pick<Client, "generate">,
  builder: CaseBuilder,
  candidates: number[],
  say: (line: string) => void,
): Promise<number[]> {
  let chosen = 0;
  for (const task of builder.design.tasks) {
    for (let index = chosen; index < candidates.length; index++) {
      const solves = await solvesMost(client, builder, task, candidates[index]);
      say(`Dense ${solves ? "solves" : "fails"} ${task} at ${candidates[index]} tokens`);
      if (!solves) continue;
      chosen = index;
      break;
    }
  }
  return candidates.slice(chosen, chosen + 2).reverse();
}
