import { once } from "node:events";
import { createServer, isIPv6 } from "node:net";
import { messageOf, UserError } from "../common/errors.ts";
import type { Access } from "./access.ts";

export interface ListenOptions extends Access {
  host: string;
  /** For HTTP. 0 picks a free port, here and for gRPC. */
  port: number;
  grpcPort: number;
}

export interface Listener {
  address: string;
  /** Stops listening, and cuts the connections that are still open after `graceMs`. */
  close(graceMs: number): Promise<void>;
}

export function joinHostPort(host: string, port: number): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

export function listenFailure(
  error: unknown,
  host: string,
  port: number,
  flag: string,
  hostFlag = "--host",
): UserError {
  const cause = messageOf(error);
  if (cause.includes("EADDRINUSE")) {
    return new UserError(`Port ${port} on ${host} is already in use. Choose another with ${flag}.`);
  }
  return new UserError(`Cannot listen on ${joinHostPort(host, port)} (${cause}). Check ${hostFlag} and ${flag}.`);
}

/** Finds a busy port now rather than after a large model has loaded. */
export async function checkPortsAreFree({ host, port, grpcPort }: ListenOptions): Promise<void> {
  if (port !== 0 && port === grpcPort)
    throw new UserError(`--port and --grpc-port are both ${port}: they must differ.`);
  await tryPort(host, port, "--port");
  await tryPort(host, grpcPort, "--grpc-port");
}

async function tryPort(host: string, port: number, flag: string): Promise<void> {
  // A client that is already polling must not hold the trial listener open.
  const server = createServer((socket) => socket.destroy());
  try {
    await once(server.listen(port, host), "listening");
  } catch (error) {
    throw listenFailure(error, host, port, flag);
  }
  await once(server.close(), "close");
}
