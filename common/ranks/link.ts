// What both ends of the link between a rank and its coordinator must agree on.
import { createHmac, randomBytes, timingSafeEqual } from "node:crypto";

/** From opening a stream until each end has proved that it knows the secret. */
export const HANDSHAKE_DEADLINE_MS = 60_000;

const NONCE_BYTES = 32;

export interface Nonces {
  coordinator: Uint8Array;
  rank: Uint8Array;
}

/** For mutual TLS, in PEM. */
export interface LinkCertificates {
  key: string;
  cert: string;
  ca: string;
}

export const newNonce = (): Buffer => randomBytes(NONCE_BYTES);

/** Holds for one stream and one direction, so it cannot be replayed or sent back. */
export function proofOf(secret: string, prover: keyof Nonces, nonces: Nonces): Buffer {
  const parts = [nonces.coordinator, nonces.rank].map((nonce) => Buffer.from(nonce).toString("hex"));
  return createHmac("sha256", secret)
    .update(["headshard", prover, ...parts].join(" "))
    .digest();
}

export function isProof(proof: Uint8Array, secret: string, prover: keyof Nonces, nonces: Nonces): boolean {
  const expected = proofOf(secret, prover, nonces);
  return proof.length === expected.length && timingSafeEqual(proof, expected);
}

/** gRPC options under which a peer that falls silent is noticed within `silenceMs`. */
export function keepaliveOptions(silenceMs: number | undefined): Record<string, number> {
  if (silenceMs === undefined) return {};
  const interval = Math.ceil(silenceMs / 4);
  return { "grpc.keepalive_time_ms": interval, "grpc.keepalive_timeout_ms": silenceMs - interval };
}
