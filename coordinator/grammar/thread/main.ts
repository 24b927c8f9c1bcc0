import { parentPort, workerData } from "node:worker_threads";
import { messageOf } from "../../../common/errors.ts";
import type { TokenTable } from "../token-table.ts";
import { Matchers } from "./matchers.ts";
import type { Answer, Notice, Question } from "./messages.ts";
import { loadXGrammar } from "./xgrammar.ts";

const { packageRoot, table } = workerData as { packageRoot: string; table: TokenTable };
const opening = Matchers.open(loadXGrammar(packageRoot), table);
const reply = (answer: Answer) => parentPort?.postMessage(answer);

async function handle(message: Question | Notice): Promise<void> {
  try {
    const matchers = await opening;
    if (message.kind === "close" || message.kind === "forget") matchers.take(message);
    else reply(await matchers.answer(message));
  } catch (error) {
    reply({ failure: messageOf(error) });
  }
}

let handled = Promise.resolve();
parentPort?.on("message", (message: Question | Notice) => {
  handled = handled.then(() => handle(message));
});
