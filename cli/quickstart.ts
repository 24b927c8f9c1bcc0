import { Command } from "commander";
import { UserError } from "../common/errors.ts";
import { DEFAULT_ADDRESS } from "./flags/client.ts";
import { addServeFlags, type BuildRanks, printAddresses, type ServeFlags, startServing } from "./serve.ts";

const QUESTION = "What is the capital of France, and what is it known for?";
const ANSWER_TOKENS = 120;

async function showAnswer(address: string, flags: ServeFlags, maxModelLen: number): Promise<void> {
  const { connect, chatInput } = await import("./grpc-client.ts");
  const output = flags.json ? process.stderr : process.stdout;
  const client = await connect({ address, apiKey: flags.apiKey, apiKeyFile: flags.apiKeyFile });
  const sampling = { temperature: 0, maxTokens: maxModelLen > 2 * ANSWER_TOKENS ? ANSWER_TOKENS : undefined };
  output.write(`\n> ${QUESTION}\n`);
  try {
    await client.generate(chatInput([{ role: "user", content: QUESTION }]), sampling, (text) => output.write(text));
  } catch (error) {
    // The server is of use even if this model or these flags cannot chat.
    if (!(error instanceof UserError)) throw error;
    output.write(`No answer: ${error.message}`);
  } finally {
    client.close();
  }
  output.write("\n\n");
}

/** What `npm start` runs: `serve` with other defaults, and one answer to show that it works. */
export function quickstartCommand(buildRanks: BuildRanks): Command {
  // On the CPU, since two ranks would need two GPUs.
  return addServeFlags(new Command("quickstart"), { model: "demo", ranks: 2, logLevel: "warn", device: "cpu" }).action(
    async (_model, flags: ServeFlags) => {
      const server = await startServing(flags, buildRanks);
      // Nothing says which authority signed the server's certificate, or for which name.
      if (!flags.sslCertfile) await showAnswer(server.grpcAddress, flags, server.engine.maxModelLen);
      printAddresses(server, flags);
      if (flags.json) return;
      const address = server.grpcAddress === DEFAULT_ADDRESS ? "" : ` --address ${server.grpcAddress}`;
      const key = flags.apiKey || flags.apiKeyFile ? " --api-key KEY" : "";
      const tls = flags.sslCertfile ? " --tls" : "";
      console.log(
        `\nTry this in another terminal, in this folder:\n  node bin/headshard.js chat${address}${key}${tls}`,
      );
      console.log("\nCtrl-C stops the server.");
    },
  );
}
