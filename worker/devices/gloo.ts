import { createSocket } from "node:dgram";
import { once } from "node:events";
import { isIPv6 } from "node:net";
import { messageOf } from "../../common/errors.ts";
import { glooAddonPath } from "../../common/installation.ts";
import { GLOO_REMEDY } from "../../common/ranks/settings.ts";
import { type GlooAddon, type JoinedCollectives, loadGlooAddon } from "../../kernels/gloo.ts";
import type { Group } from "./group.ts";

const ANY_PORT = 9;

const isLoopback = (address: string) => address === "::1" || address.startsWith("127.");

/** This host's address on the route to `peer`. Connecting a datagram socket sends nothing. */
export async function addressTowards(peer: string): Promise<string> {
  const socket = createSocket(isIPv6(peer) ? "udp6" : "udp4");
  try {
    socket.connect(ANY_PORT, peer);
    await once(socket, "connect");
    return socket.address().address;
  } finally {
    socket.close();
  }
}

function loadGloo(): GlooAddon {
  try {
    return loadGlooAddon(glooAddonPath);
  } catch (error) {
    throw new Error(`${GLOO_REMEDY} (${messageOf(error).split("\n")[0]})`);
  }
}

/** Listens on an IP address of this host, and learns where the other ranks do. They connect at the first collective. */
export async function joinGloo(
  { rank, rankCount, timeoutMs, exchange }: Group,
  address: string,
): Promise<JoinedCollectives> {
  const addresses = (await exchange(Buffer.from(address))).map((share) => Buffer.from(share).toString());
  if (new Set(addresses.map(isLoopback)).size > 1 || new Set(addresses.map((other) => isIPv6(other))).size > 1) {
    throw new Error(
      `the ranks cannot all reach one another at ${addresses.join(", ")}: give --collective-address to each worker whose address the others cannot reach`,
    );
  }
  const endpoint = new (loadGloo().Endpoint)({ address, rank, rankCount, timeoutMs });
  return endpoint.join(await exchange(endpoint.invitation()));
}
