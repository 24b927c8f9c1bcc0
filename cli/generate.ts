import { buffer } from "node:stream/consumers";
import { Command } from "commander";
import { UserError } from "../common/errors.ts";
import { decodeText, readTextFile } from "../common/text-file.ts";
import { addClientFlags, type ConnectionFlags, type SamplingFlags } from "./flags/client.ts";
import type { Reply } from "./grpc-client.ts";

interface GenerateFlags extends ConnectionFlags, SamplingFlags {
  file?: string;
  chat?: boolean;
  system?: string;
  json?: boolean;
}

async function readPrompt(argument: string | undefined, file: string | undefined): Promise<string> {
  if (argument !== undefined && file !== undefined) throw new UserError("give a prompt or --file, not both");
  const source = argument ?? file;
  if (source === undefined && process.stdin.isTTY) {
    throw new UserError("give a prompt as an argument, with --file, or on standard input");
  }
  if (source === undefined || source === "-") return decodeText(await buffer(process.stdin), "standard input");
  return argument ?? readTextFile(source);
}

function toJson({ text, tokenIds, finishReason, usage }: Reply): string {
  return JSON.stringify({
    text,
    token_ids: tokenIds,
    finish_reason: finishReason,
    usage: {
      prompt_tokens: usage?.promptTokens,
      completion_tokens: usage?.completionTokens,
      cached_tokens: usage?.cachedTokens,
      kv: usage?.kv && {
        dense_bytes: usage.kv.denseBytes,
        held_bytes: usage.kv.heldBytes,
        prefill_read_fraction: usage.kv.prefillReadFraction,
        decode_read_fraction: usage.kv.decodeReadFraction,
        skipped_value_fraction: usage.kv.skippedValueFraction,
      },
    },
  });
}

async function generate(argument: string | undefined, flags: GenerateFlags): Promise<void> {
  const prompt = await readPrompt(argument, flags.file);
  const { connect, chatInput } = await import("./grpc-client.ts");
  const system = flags.system === undefined ? [] : [{ role: "system", content: flags.system }];
  const input =
    flags.chat || system.length > 0 ? chatInput([...system, { role: "user", content: prompt }]) : { prompt };
  const client = await connect(flags);
  try {
    const reply = await client.generate(input, flags, (text) => flags.json || process.stdout.write(text));
    console.log(flags.json ? toJson(reply) : "");
  } finally {
    client.close();
  }
}

export function generateCommand(): Command {
  return addClientFlags(new Command("generate"))
    .description("send one prompt to a running server and stream the reply")
    .argument("[prompt]", "the text to continue (default: standard input)")
    .option("--file <path>", "read the prompt from a file")
    .option("--chat", "send the prompt as a user's message, as --system also does")
    .option("--json", "print the whole reply as JSON")
    .action(generate);
}
