import { Generation } from "../../../coordinator/generation/generation.ts";
import type { GenerationRequest } from "../../../coordinator/generation/request.ts";
import type { ServedModel } from "../../../coordinator/generation/served-model.ts";
import { total } from "../../eval/statistics.ts";
import { formatTable } from "../../text-layout.ts";
import { startInProcess } from "../in-process.ts";
import { interleave } from "../interleave.ts";
import { median } from "../rates.ts";
import type { StructuredFlags } from "./command.ts";
import { CASES } from "./schemas.ts";
import { validatorOf } from "./validator.ts";

/** A timed reply is cut here. */
const TIMED_TOKENS = 64;

const { signal } = new AbortController();
const seconds = () => performance.now() / 1000;

function requestFor({ text }: ServedModel, subject: string, schema: object): GenerationRequest {
  const content = `Write ${subject} as JSON.`;
  return {
    prompts: [
      text.chatTemplate
        ? { kind: "chat", messages: [{ role: "user", content }], addGenerationPrompt: true }
        : { kind: "text", text: `${content}\n`, addSpecialTokens: true },
    ],
    sampling: { temperature: 1, topK: 0, topP: 1, minP: 0, seed: 1n },
    constraint: { kind: "json", schema },
  };
}

/** Decoding is timed from the first token to the last. */
async function timeReply(model: ServedModel, request: GenerationRequest) {
  const askedAt = seconds();
  const generation = await Generation.start(model, request, signal);
  const startSeconds = seconds() - askedAt;
  const arrivals: number[] = [];
  const { completionTokens } = await generation.stream(() => void arrivals.push(seconds()));
  return { startSeconds, tokens: completionTokens, decodeSeconds: arrivals[arrivals.length - 1] - arrivals[0] };
}

async function faultsOf(model: ServedModel, request: GenerationRequest, schema: object) {
  const validate = validatorOf(schema);
  const { choices } = await (await Generation.start(model, request, signal)).collect();
  return choices.flatMap(({ text, finish }) => {
    const fault = finish === "stop" ? validate(text) : "it reached --max-tokens";
    return fault ? [{ text, fault }] : [];
  });
}

async function measureCase(
  model: ServedModel,
  [name, subject, schema]: (typeof CASES)[number],
  flags: StructuredFlags,
) {
  const request = requestFor(model, subject, schema);
  const constrained = { ...request, maxTokens: TIMED_TOKENS };
  const { tokens, startSeconds } = await timeReply(model, constrained);
  const { samples, maxTokens } = flags;
  const invalid = samples > 0 ? await faultsOf(model, { ...request, n: samples, maxTokens }, schema) : [];
  const sides = [constrained, { ...request, constraint: undefined, maxTokens: tokens, ignoreEos: true }];
  const entries = sides.map(() => ({ runs: [] as number[] }));
  await interleave(entries, flags.runs, async (side) => (await timeReply(model, sides[side])).decodeSeconds);
  const [constrainedSeconds, freeSeconds] = entries.map(({ runs }) => median(runs));
  console.error(`${name}: ${samples - invalid.length} of ${samples} valid`);
  for (const { text, fault } of invalid) console.error(`  ${fault}: ${JSON.stringify(text)}`);
  return {
    name,
    valid: samples - invalid.length,
    invalid,
    compile_seconds: startSeconds,
    timed_tokens: tokens - 1,
    constrained_seconds: constrainedSeconds,
    free_seconds: freeSeconds,
  };
}

export async function measureStructured(modelPath: string, flags: StructuredFlags) {
  const server = await startInProcess(modelPath, flags, { maxNumSeqs: 16 });
  try {
    const schemas: Awaited<ReturnType<typeof measureCase>>[] = [];
    for (const entry of CASES) schemas.push(await measureCase(server.model, entry, flags));
    const sum = (key: "valid" | "timed_tokens" | "constrained_seconds" | "free_seconds") =>
      total(schemas.map((row) => row[key]));
    return {
      sampled: flags.samples * CASES.length,
      valid: sum("valid"),
      constrained_tokens_per_second: sum("timed_tokens") / sum("constrained_seconds"),
      free_tokens_per_second: sum("timed_tokens") / sum("free_seconds"),
      slowdown: 1 - sum("free_seconds") / sum("constrained_seconds"),
      schemas,
    };
  } finally {
    await server.close();
  }
}

export function formatReport(report: Awaited<ReturnType<typeof measureStructured>>): string {
  const rows = report.schemas.map((row) => [
    row.name,
    String(row.valid),
    row.compile_seconds.toFixed(2),
    ...[row.constrained_seconds, row.free_seconds].map((time) => (row.timed_tokens / time).toFixed(1)),
  ]);
  const [constrained, free] = [report.constrained_tokens_per_second, report.free_tokens_per_second];
  return [
    formatTable(["Schema", "Valid", "Compile s", "Constrained tokens/s", "Free tokens/s"], rows, 1),
    "",
    `${report.valid} of ${report.sampled} replies are valid.`,
    `Decoding: ${constrained.toFixed(1)} tokens/s constrained, ${free.toFixed(1)} free, ${(100 * report.slowdown).toFixed(1)}% slower.`,
  ].join("\n");
}
