import { UserError } from "../../common/errors.ts";
import type { Filler, Tokenizer } from "./filler.ts";
import { randomFor } from "./random.ts";
import { TASKS, type TaskName } from "./tasks.ts";

/** A task's prompt has all but `line`, a passage `length` and `sample`, and a prompt from a file only `line`. */
export interface Origin {
  length?: number;
  task?: TaskName;
  depth?: number;
  sample?: number;
  line?: number;
}

/** One prompt, which every policy is given. */
export interface Case {
  origin: Origin;
  prompt: number[];
  /** A reply that holds any of these is right. */
  answers?: string[];
  maxTokens: number;
  /** The tokens to score after the prompt. */
  continuation?: number[] | "dense reply";
}

export interface Design {
  seed: number;
  tasks: TaskName[];
  depths: number[];
  samples: number;
  passages: number;
  continuationTokens: number;
}

/** How far a fact may move from its depth, in tokens, to start after a full stop. */
const SENTENCE_REACH = 32;
/** Room for a colon or a quotation mark before the answer, or for a digit too many after it. */
const SPARE_TOKENS = 2;

function sentenceStartNear(text: number[], position: number, fullStop: number): number {
  for (let distance = 0; distance <= SENTENCE_REACH; distance++) {
    const start = [position - distance, position + distance].find((at) => at === 0 || text[at - 1] === fullStop);
    if (start !== undefined) return start;
  }
  return position;
}

export class CaseBuilder {
  constructor(
    private readonly tokenizer: Tokenizer,
    readonly filler: Filler,
    readonly design: Design,
  ) {}

  /** The cases of one sample share their filler and come together, so each finds its start in the prefix cache. */
  async casesAt(length: number): Promise<Case[]> {
    const { tasks, depths, samples } = this.design;
    const continuationTokens = Math.min(this.design.continuationTokens, length >> 1);
    // A short text gives fewer passages, since scoring a token twice would narrow the intervals for nothing.
    const room = Math.max(Math.floor((this.filler.size - length) / continuationTokens), 1);
    const passages = Math.min(this.design.passages, room);
    const count = Math.max(tasks.length > 0 ? samples : 0, passages);
    const cases: Case[] = [];
    for (let sample = 0; sample < count; sample++) {
      if (sample < passages) {
        const tokens = await this.plainPrompt(length, sample, Math.min(count, room));
        const [prompt, continuation] = [tokens.slice(0, -continuationTokens), tokens.slice(-continuationTokens)];
        cases.push({ origin: { length, sample }, prompt, maxTokens: 0, continuation });
      }
      if (sample >= samples) continue;
      const text = await this.filler.cut(length - this.filler.opening.length, sample, count);
      for (const task of tasks) {
        for (const depth of depths) cases.push(await this.taskCase({ length, task, depth, sample }, text));
      }
    }
    return cases;
  }

  async plainPrompt(length: number, sample = 0, count = 1): Promise<number[]> {
    const { opening } = this.filler;
    return opening.concat(await this.filler.cut(length - opening.length, sample, count));
  }

  /** Exactly `origin.length` tokens: the start of `text` with the task's facts in it, then its question. */
  async taskCase(origin: Required<Omit<Origin, "line">>, text: number[]): Promise<Case> {
    const { length, task, depth, sample } = origin;
    const { opening, fullStop } = this.filler;
    const encode = (text: string) => this.tokenizer.tokenize(text);
    const { facts, question, answer } = TASKS[task](randomFor(this.design.seed, task, length, depth, sample), depth);
    const sorted = facts.toSorted((a, b) => a.depth - b.depth);
    const sentences = await Promise.all(sorted.map(({ sentence }) => encode(` ${sentence}`)));
    const ending = await encode(`\n\n${question}`);
    const fixed = opening.length + sentences.flat().length + ending.length;
    if (fixed > length) throw new UserError(`${length} tokens are too few for ${task}, which needs ${fixed} here`);

    const kept = text.slice(0, length - fixed);
    const starts = sorted.map(({ depth }) => sentenceStartNear(kept, Math.round(depth * kept.length), fullStop));
    const body = sentences.flatMap((sentence, index) => sentence.concat(kept.slice(starts[index], starts[index + 1])));
    return {
      origin,
      prompt: opening.concat(kept.slice(0, starts[0]), body, ending),
      answers: [answer],
      maxTokens: (await encode(` ${answer}`)).length + SPARE_TOKENS,
    };
  }
}
