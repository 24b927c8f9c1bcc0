import { call } from "./api.ts";

export interface Usage {
  prompt_tokens: number;
  completion_tokens: number;
  kv: { dense_bytes: number; held_bytes: number; prefill_read_fraction: number; decode_read_fraction: number };
}

export interface KeptByHeads {
  layer: number;
  cache_heads: number[];
  ranges: [number, number][];
}

export interface KeptTokens {
  tokens: string[];
  heads: KeptByHeads[];
}

export interface Outcome {
  usage: Usage;
  kept?: KeptTokens;
  finish: string;
  firstTokenMs: number;
  totalMs: number;
  /** Unknown if the whole reply came at once. */
  tokensPerSecond?: number;
}

interface Chunk {
  error?: { message: string };
  choices?: { text?: string; delta?: { content?: string | null; reasoning?: string }; finish_reason: string | null }[];
  usage?: Usage | null;
  kept_tokens?: KeptTokens;
}

const CUT_SHORT = "The connection broke before the reply ended.";

async function* chunksOf(response: Response): AsyncGenerator<Chunk> {
  const reader = (response.body as NonNullable<Response["body"]>).pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (;;) {
    const { value } = await reader.read().catch(() => ({ value: undefined }));
    if (value === undefined) throw new Error(CUT_SHORT);
    const events = (pending + value).split("\n\n");
    pending = events.pop() as string;
    for (const event of events) {
      const data = event.slice("data: ".length);
      if (data === "[DONE]") return;
      yield JSON.parse(data);
    }
  }
}

/** Streams a chat if the request has `messages`, and otherwise a completion. Times are as this browser saw them. */
export async function generate(
  request: object,
  signal: AbortSignal,
  onText: (text: string, reasoning: string) => void,
): Promise<Outcome> {
  const path = "messages" in request ? "v1/chat/completions" : "v1/completions";
  const body = JSON.stringify({ ...request, stream: true, stream_options: { include_usage: true } });
  const start = performance.now();
  let [firstTokenMs, totalMs, finish] = [0, 0, ""];
  let usage: Usage | undefined;
  let kept: KeptTokens | undefined;
  for await (const chunk of chunksOf(await call(path, { method: "POST", body, signal }))) {
    if (chunk.error) throw new Error(chunk.error.message);
    usage = chunk.usage ?? usage;
    kept = chunk.kept_tokens ?? kept;
    for (const choice of chunk.choices ?? []) {
      totalMs = performance.now() - start;
      firstTokenMs ||= totalMs;
      finish = choice.finish_reason ?? finish;
      onText(choice.text ?? choice.delta?.content ?? "", choice.delta?.reasoning ?? "");
    }
  }
  if (!usage) throw new Error(CUT_SHORT);
  const [decoded, decodeMs] = [usage.completion_tokens - 1, totalMs - firstTokenMs];
  const tokensPerSecond = decoded > 0 && decodeMs > 1 ? (1000 * decoded) / decodeMs : undefined;
  return { usage, kept, finish, firstTokenMs, totalMs, tokensPerSecond };
}
