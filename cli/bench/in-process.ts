// For benchmarks that read the engine's counters between two tokens, and so keep the coordinator in their own process.
import { UserError } from "../../common/errors.ts";
import type { PolicySpecs } from "../../common/policies/choose.ts";
import { readProseFile } from "../../common/text-file.ts";
import type { ServedModel } from "../../coordinator/generation/served-model.ts";
import { toTokenRequests } from "../../coordinator/generation/token-requests.ts";
import { type RunningServer, type ServerOptions, startServer } from "../../coordinator/server.ts";
import { precisionOf } from "../flags/model.ts";
import { createLogger } from "../logger.ts";
import type { InProcessFlags, LongPromptFlags } from "./long-prompt-flags.ts";
import { randomPrompt } from "./workloads.ts";

export function startInProcess(
  modelPath: string,
  flags: InProcessFlags,
  options: Partial<ServerOptions> = {},
): Promise<RunningServer> {
  const { tensorParallelSize, decodeContextParallelSize } = flags;
  return startServer({
    ...{
      modelPath,
      servedModelName: flags.model,
      host: "127.0.0.1",
      port: 0,
      grpcPort: 0,
      logger: createLogger("error"),
    },
    ...{ tensorParallelSize, decodeContextParallelSize, ...precisionOf(flags) },
    ...{ maxNumSeqs: 4, maxNumBatchedTokens: 512, blockSize: 16, enablePrefixCaching: true },
    threads: Math.max(1, Math.floor(flags.threads / tensorParallelSize)),
    ...options,
  });
}

/** The file's first `length` tokens, which the flag `lengthFlag` asks for. */
export async function textPrompt({ text }: ServedModel, path: string, length: number, lengthFlag: string) {
  const tokens = await text.tokenizer.encode(await readProseFile(path), true);
  if (tokens.length >= length) return tokens.slice(0, length);
  throw new UserError(`${path} has ${tokens.length} tokens, fewer than ${lengthFlag} ${length}`);
}

export async function promptFor(model: ServedModel, { text, promptTokens }: LongPromptFlags): Promise<number[]> {
  return text
    ? textPrompt(model, text, promptTokens, "--prompt-tokens")
    : randomPrompt(promptTokens, model.config.vocabularySize);
}

export interface TimedRequest {
  prompt: number[];
  maxTokens: number;
  policies?: PolicySpecs;
  cacheSalt: string;
}

/** Greedy. Decoding is timed from the second token, by when a policy has acted on the prompt. */
export async function timeRequest(model: ServedModel, { prompt, ...rest }: TimedRequest) {
  const { signal } = new AbortController();
  const request = {
    ...rest,
    prompts: [{ kind: "tokens" as const, tokens: prompt }],
    ignoreEos: true,
    sampling: { temperature: 0 },
  };
  const [job] = await toTokenRequests(model, request, signal);
  const now = () => ({ seconds: performance.now() / 1000, status: model.engine.status()[0] });
  const marks = [now()];
  const updates = [];
  for await (const update of model.engine.generate(job, signal)) {
    marks.push(now());
    updates.push(update);
  }
  const [start, first, second = first] = marks;
  const [end, last] = [marks[marks.length - 1], updates[updates.length - 1]];
  const inPolicy = (mark: typeof start) => mark.status.policySeconds - start.status.policySeconds;
  return {
    tokens: updates.flatMap(({ tokens }) => tokens.map(({ token }) => token)),
    cachedTokens: last.cachedTokens,
    kv: last.kv,
    firstTokenSeconds: first.seconds - start.seconds,
    forwardSeconds: first.seconds - start.seconds - inPolicy(first),
    scoringSeconds: inPolicy(second),
    decodeRate: (rest.maxTokens - 2) / (end.seconds - second.seconds),
    /** The ranks as decoding began, and just before it ended. */
    ranks: [second, marks[Math.max(marks.length - 2, 0)]].map(({ status }) => status.ranks),
  };
}

const WARM_UP_TOKENS = 1024;

/** A server's first request is slow. This one leaves nothing in the prefix cache that another can use. */
export async function warmUp(model: ServedModel, prompt: number[]): Promise<void> {
  await timeRequest(model, { prompt: prompt.slice(0, WARM_UP_TOKENS), maxTokens: 1, cacheSalt: "warm-up" });
}
