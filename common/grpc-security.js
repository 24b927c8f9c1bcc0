// Plain JavaScript, since the exported client imports it and runs unbuilt.
import { isIP } from "node:net";
import { checkServerIdentity } from "node:tls";
import { credentials } from "@grpc/grpc-js";

/** @import { ChannelCredentials, ChannelOptions, VerifyOptions } from "@grpc/grpc-js" */
/** @typedef {Uint8Array | string | undefined} Pem */

/**
 * The host in a `host:port`, or the IP address in what gRPC calls a peer.
 * @param {string} peer
 */
export function addressOfPeer(peer) {
  return peer
    .replace(/:\d+$/, "")
    .replace(/^\[|\]$/g, "")
    .replace(/^::ffff:(?=\d+\.)/, "");
}

/**
 * For a channel to a server whose certificate must name `host`. Without `tls` it is plain.
 * @param {string} host
 * @param {{ ca?: Pem, key?: Pem, cert?: Pem }} [tls]
 * @returns {[ChannelCredentials, ChannelOptions]}
 */
export function channelSecurity(host, tls) {
  if (!tls) return [credentials.createInsecure(), {}];
  const [ca, key, cert] = [tls.ca, tls.key, tls.cert].map((pem) => (pem ? Buffer.from(pem) : undefined));
  /** @type {VerifyOptions} */
  const verify = { checkServerIdentity: (_, shown) => checkServerIdentity(host, shown) };
  // TLS forbids an address as the server's name, and Node warns of it. The certificate is still checked against it.
  const name = isIP(host) ? "unnamed.invalid" : host;
  return [credentials.createSsl(ca, key, cert, verify), { "grpc.ssl_target_name_override": name }];
}
