import { DENSE } from "../policies.ts";
import type { Evaluation } from "./summary.ts";

/** Below this score, dense leaves too few solved prompts to tell policies apart. */
const SOUND_SCORE = 0.75;

const placeOf = (length?: number) => (length === undefined ? "in the file" : `at ${length} tokens`);

function groupBy<T>(items: T[], keyOf: (item: T) => string): T[][] {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    if (!groups.get(keyOf(item))?.push(item)) groups.set(keyOf(item), [item]);
  }
  return [...groups.values()];
}

function denseFailures({ measurements }: Evaluation): string[] {
  const answered = measurements.filter(({ policy, solved }) => policy === DENSE.label && solved !== undefined);
  return groupBy(answered, ({ task, length }) => `${task} ${length}`).flatMap((group) => {
    const [{ task, length }] = group;
    const solved = group.filter(({ solved }) => solved).length;
    if (solved >= SOUND_SCORE * group.length) return [];
    const prompts = `${task ? `${task} ` : ""}prompts ${placeOf(length)}`;
    return [`Dense solved only ${solved} of ${group.length} ${prompts}, so those scores say little about a policy.`];
  });
}

function refusals({ measurements, speed_runs }: Evaluation): string[] {
  const keyOf = ({ policy, length }: { policy: string; length?: number }) => `${policy} ${placeOf(length)}`;
  const refused = measurements.filter(({ refused }) => refused);
  const known = new Set(refused.map(keyOf));
  const untimed = speed_runs.filter((run) => run.refused && !known.has(keyOf(run)));
  return [
    ...groupBy(refused, keyOf).map((group) => {
      const [first] = group;
      const which = `${group.length} of its prompts${first.line ? `, first line ${first.line}` : ""}`;
      return `Refused: ${keyOf(first)}, ${which}. ${first.refused}`;
    }),
    ...groupBy(untimed, keyOf).map(([first]) => `Not timed: ${keyOf(first)}. ${first.refused}`),
  ];
}

export function warningsOf(evaluation: Evaluation): string[] {
  const { stopped, speed_runs } = evaluation;
  const cached = speed_runs.filter((run) => !run.refused && run.first_token_seconds === undefined).length;
  return [
    ...(stopped ? [`These results are partial. The evaluation stopped early: ${stopped}`] : []),
    ...denseFailures(evaluation),
    ...refusals(evaluation),
    ...(cached > 0 ? [`${cached} timed prompts were partly in the prefix cache, so give no time to first token.`] : []),
  ];
}
