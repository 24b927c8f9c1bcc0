// Runs containers as local processes. Each gets a loopback address of its own, and each port a free one.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";
import { HEADSHARD } from "../command-line.ts";
import { freePort } from "../free-port.ts";
import { serverProgram } from "../redis.ts";
import { scratchFolder } from "../scratch-folder.ts";

/** What the Dockerfiles' ENTRYPOINT runs. */
export const ENTRYPOINT = ["headshard"];
const NAME_SERVER = fileURLToPath(new URL("name-server.cjs", import.meta.url));

export interface Place {
  address: string;
  /** Local folders, by their paths in the container. */
  mounts: Record<string, string>;
}

export const addressOf = (index: number) => `127.0.1.${index + 1}`;

export const withoutLoopbackRange = () =>
  process.platform === "linux" ? undefined : "only Linux answers on all of 127.0.0.0/8";

async function imagePrograms(): Promise<string> {
  const folder = scratchFolder();
  symlinkSync(HEADSHARD[0], join(folder, "node"));
  symlinkSync(HEADSHARD[1], join(folder, "headshard"));
  const redis = await serverProgram();
  if (redis !== "redis-server") symlinkSync(redis, join(folder, "redis-server"));
  return folder;
}

/** Everything that it starts is stopped when the running test ends. */
export async function localContainers(declaredPorts: number[], hosts: Record<string, string[]>) {
  const PATH = `${await imagePrograms()}:${process.env.PATH}`;
  const ports = new Map<number, number>();
  for (const declared of new Set(declaredPorts)) {
    let port = await freePort();
    while ([...ports.values()].includes(port)) port = await freePort();
    ports.set(declared, port);
  }
  const localPort = (declared: number) => ports.get(declared) ?? declared;

  /** Rewrites the ports, own addresses and mounted paths in an argument or a variable. */
  const localise = (text: string, { address, mounts }: Place) =>
    text
      .replace(/\b\d+\b/g, (digits) => `${ports.get(Number(digits)) ?? digits}`)
      .replace(/\b(0\.0\.0\.0|127\.0\.0\.1)\b/g, address)
      .replace(/(?<=^|[\s=])\/\S+/g, (path) => {
        const mount = Object.keys(mounts).find((mount) => `${path}/`.startsWith(`${mount}/`));
        return mount ? mounts[mount] + path.slice(mount.length) : path;
      });

  function start([program, ...args]: string[], variables: Record<string, string>) {
    const cwd = scratchFolder();
    const network = { NODE_OPTIONS: `--require ${JSON.stringify(NAME_SERVER)}`, TEST_HOSTS: JSON.stringify(hosts) };
    // It must find the checkout's build fresh, and that depends on these two.
    const { HEADSHARD_WARNINGS_AS_ERRORS, CMAKE_PREFIX_PATH } = process.env;
    const machine = { PATH, HOME: cwd, TMPDIR: cwd, HEADSHARD_WARNINGS_AS_ERRORS, CMAKE_PREFIX_PATH };
    const child = spawn(program, args, { cwd, env: { ...machine, ...network, ...variables } });
    let log = "";
    for (const stream of [child.stdout, child.stderr]) {
      stream.on("data", (text) => {
        log += text;
      });
    }
    const ended = once(child, "close").then(([code]) => ({ code: code as number | null, log }));
    const stop = () => {
      child.kill();
      return ended;
    };
    onTestFinished(async ({ task }) => {
      await stop();
      if (task.result?.state === "fail") console.error(`${[program, ...args].join(" ")}\n${log}`);
    });
    return { ended, stop, log: () => log };
  }

  return { localPort, localise, start };
}
