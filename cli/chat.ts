import { createInterface } from "node:readline";
import { Command } from "commander";
import { UserError } from "../common/errors.ts";
import { addClientFlags, type ConnectionFlags, type SamplingFlags } from "./flags/client.ts";
import type { Message } from "./grpc-client.ts";

interface ChatFlags extends ConnectionFlags, SamplingFlags {
  system?: string;
}

async function chat(flags: ChatFlags): Promise<void> {
  const { connect, chatInput } = await import("./grpc-client.ts");
  const client = await connect(flags);
  const model = await client.modelName();
  const interactive = process.stdin.isTTY;
  if (interactive) console.error(`Chatting with ${model}. /clear starts over, Ctrl-C stops a reply, /exit leaves.`);

  const opening: Message[] = flags.system === undefined ? [] : [{ role: "system", content: flags.system }];
  let history = opening;
  let replying: AbortController | undefined;

  async function answer(content: string): Promise<void> {
    const messages = [...history, { role: "user", content }];
    replying = new AbortController();
    try {
      const reply = await client.generate(
        chatInput(messages),
        flags,
        (text) => process.stdout.write(text),
        replying.signal,
      );
      history = [...messages, { role: "assistant", content: reply.text }];
      console.log();
    } catch (error) {
      // A person keeps the conversation and can try again. A script must see the failure.
      if (!interactive || !(error instanceof UserError)) throw error;
      console.error(`headshard: ${error.message}`);
    } finally {
      replying = undefined;
    }
  }

  const lines = createInterface({ input: process.stdin, output: interactive ? process.stderr : undefined });
  let prompting = interactive;
  lines.on("SIGINT", () => (replying ? replying.abort() : lines.close()));
  lines.on("close", () => {
    prompting = false;
  });
  if (prompting) lines.prompt();
  for await (const line of lines) {
    const text = line.trim();
    if (text === "/exit") break;
    if (text === "/clear") history = opening;
    else if (text !== "") await answer(text);
    if (prompting) lines.prompt();
  }
  lines.close();
  client.close();
}

export function chatCommand(): Command {
  return addClientFlags(new Command("chat")).description("chat with a running server, a message per line").action(chat);
}
