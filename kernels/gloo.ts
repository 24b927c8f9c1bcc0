// Gloo has a module of its own, so that only ranks that use it need its shared library.
import { createRequire } from "node:module";

/** Opaque. One CPU device can take it as its `collectives`. */
export type JoinedCollectives = { readonly joinedCollectives: unique symbol };

export interface GlooEndpoint {
  /** Tells the other ranks where this one listens for each. */
  invitation(): Uint8Array;
  /** Takes every rank's invitation, in order. The ranks connect during their first collective. */
  join(invitations: Uint8Array[]): JoinedCollectives;
}

export interface GlooAddon {
  /** `address` is an IP address of this host. */
  Endpoint: new (options: {
    address: string;
    rank: number;
    rankCount: number;
    timeoutMs: number;
  }) => GlooEndpoint;
}

export function loadGlooAddon(path: string): GlooAddon {
  return createRequire(import.meta.url)(path);
}
