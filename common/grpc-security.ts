import { isIP } from "node:net";
import { checkServerIdentity, type PeerCertificate } from "node:tls";
import { type ChannelCredentials, type ChannelOptions, credentials } from "@grpc/grpc-js";

type Pem = Buffer | string | undefined;

/** For a channel to a server whose certificate must name `host`. Without `tls` it is plain. */
export function channelSecurity(
  host: string,
  tls?: { ca?: Pem; key?: Pem; cert?: Pem },
): [ChannelCredentials, ChannelOptions] {
  if (!tls) return [credentials.createInsecure(), {}];
  const [ca, key, cert] = [tls.ca, tls.key, tls.cert].map((pem) => (pem ? Buffer.from(pem) : undefined));
  const verify = { checkServerIdentity: (_: string, shown: PeerCertificate) => checkServerIdentity(host, shown) };
  // TLS forbids an address as the server's name, and Node warns of it. The certificate is still checked against it.
  const name = isIP(host) ? "unnamed.invalid" : host;
  return [credentials.createSsl(ca, key, cert, verify), { "grpc.ssl_target_name_override": name }];
}
