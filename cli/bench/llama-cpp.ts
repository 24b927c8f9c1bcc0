import { once } from "node:events";
import { get } from "node:http";
import { type AddressInfo, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { timeCompletion } from "./client.ts";
import type { Contestant, Load, Server } from "./server.ts";
import { startProcess } from "./server-process.ts";

const HEALTH_POLL_MS = 10;
/** llama.cpp pads a context to a multiple of this. */
const CONTEXT_STEP = 256;

async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

function isHealthy(address: string): Promise<boolean> {
  return new Promise((resolve) => {
    get(`${address}/health`, { agent: false }, (response) => resolve(response.resume().statusCode === 200)).on(
      "error",
      () => resolve(false),
    );
  });
}

async function start(command: string[], { streams, tokensPerStream }: Load): Promise<Server> {
  const port = await freePort();
  const address = `http://127.0.0.1:${port}`;
  const context = streams * Math.ceil((tokensPerStream + 1) / CONTEXT_STEP) * CONTEXT_STEP;
  const flags = ["--host", "127.0.0.1", "--port", port, "--parallel", streams, "--ctx-size", context].map(String);
  const { secondsUntilReady, stop } = await startProcess(
    [...command, ...flags],
    process.env,
    async (stdout, signal) => {
      stdout.resume();
      while (!(await isHealthy(address))) await sleep(HEALTH_POLL_MS, undefined, { signal });
    },
  );
  return {
    address,
    secondsUntilReady,
    complete: (completion) =>
      timeCompletion(address, completion, { id_slot: completion.stream, cache_prompt: completion.reusePrompt }),
    stop,
  };
}

/** Which of the two is faster depends on the row and the machine. */
export function llamaCpp(program: string, modelPath: string, threads: number): Contestant[] {
  // With no host cache it spends no time saving each prompt that a new one replaces.
  const command = [program, "--model", modelPath, "--threads", `${threads}`, "--n-gpu-layers", "0", "--cache-ram", "0"];
  return ["on", "off"].map((flashAttention) => ({
    program: "llama.cpp",
    settings: `flash attention ${flashAttention}`,
    start: (load) => start([...command, "--flash-attn", flashAttention], load),
  }));
}
