import { z } from "zod";
import { messageOf, UserError } from "../../common/errors.ts";
import { readTextFile } from "../../common/text-file.ts";
import type { Case } from "./cases.ts";
import { asRefusal, type Client } from "./client.ts";

const MOST_NAMED_LINES = 5;

const someText = (error: string) => z.string({ error }).min(1, { error });
const ANSWER_ERROR = '"answer" must be a string or a list of strings, and not blank';
const answer = z.union([z.string().trim().min(1, { error: ANSWER_ERROR }), z.number().transform(String)]);
const MESSAGES_ERROR = '"messages" must be a list of {"role", "content"} objects, and not empty';

const lineFields = z
  .object(
    {
      prompt: someText('"prompt" must be a string, and not empty').nullish(),
      messages: z.array(z.unknown(), { error: MESSAGES_ERROR }).min(1, { error: MESSAGES_ERROR }).nullish(),
      answer: z.union([answer, z.array(answer).min(1, { error: ANSWER_ERROR })], { error: ANSWER_ERROR }).nullish(),
      continuation: someText('"continuation" must be a string, and not empty').nullish(),
    },
    { error: "it must be a JSON object" },
  )
  .refine(({ prompt, messages }) => !prompt !== !messages, 'it needs exactly one of "prompt" and "messages"');

export interface PromptFile {
  path: string;
  lines: (z.output<typeof lineFields> & { number: number })[];
}

export async function readPromptFile(path: string): Promise<PromptFile> {
  const lines: PromptFile["lines"] = [];
  const problems: string[] = [];
  for (const [index, text] of (await readTextFile(path)).split("\n").entries()) {
    if (text.trim() === "") continue;
    try {
      // Trimming also drops the byte order marks that joining files leaves inside.
      const { data, error } = lineFields.safeParse(JSON.parse(text.trim()));
      if (data) lines.push({ ...data, number: index + 1 });
      else problems.push(`line ${index + 1}: ${error.issues[0].message}`);
    } catch (error) {
      problems.push(`line ${index + 1}: it is not valid JSON (${messageOf(error)})`);
    }
  }
  const unnamed = problems.splice(MOST_NAMED_LINES).length;
  if (unnamed > 0) problems.push(`and ${unnamed} more`);
  if (problems.length > 0) throw new UserError(`${path}, ${problems.join("; ")}`);
  if (lines.length === 0) throw new UserError(`${path} holds no prompts`);
  return { path, lines };
}

async function tokenizeLine(client: Client, { prompt, messages, continuation }: PromptFile["lines"][number]) {
  const tokens = await (prompt ? client.tokenize(prompt, true) : client.tokenizeChat(messages ?? []));
  if (!continuation) return { prompt: tokens };
  // Some tokenizers put a space before any text that they are given alone.
  const joined = prompt ? await client.tokenize(prompt + continuation, true) : [];
  const splitsCleanly = joined.length > tokens.length && tokens.every((token, index) => token === joined[index]);
  const following = splitsCleanly ? joined.slice(tokens.length) : await client.tokenize(continuation);
  return { prompt: tokens, continuation: following };
}

export async function fileCases(client: Client, { path, lines }: PromptFile, maxTokens: number): Promise<Case[]> {
  const cases: Case[] = [];
  for (const line of lines) {
    const { prompt, continuation } = await tokenizeLine(client, line).catch((error) => {
      throw new UserError(`${path}, line ${line.number}: ${asRefusal(error).message}`);
    });
    const answers = line.answer ? [line.answer].flat() : undefined;
    cases.push({
      origin: { line: line.number },
      prompt,
      answers,
      maxTokens,
      continuation: continuation ?? "dense reply",
    });
  }
  return cases;
}
