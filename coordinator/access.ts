import { BlockList, isIP, isIPv6 } from "node:net";

export interface ServerTls {
  cert: Buffer;
  key: Buffer;
  /** Signs the clients' certificates. */
  ca?: Buffer;
  clientCertificates: "ignored" | "optional" | "required";
}

/** Who may call the APIs, and how. */
export interface Access {
  /** Any one of these opens them. */
  apiKey?: string | string[];
  tls?: ServerTls;
}

/** What the operator should hear at start. */
export function accessWarnings({ host, apiKey = [], tls }: Access & { host: string }): string[] {
  const warnings: string[] = [];
  if (!isLoopback(host) && apiKey.length === 0 && tls?.clientCertificates !== "required") {
    warnings.push(`listening on ${host} with no API key: anyone who reaches it can use the model; set --api-key`);
  }
  if (tls?.ca && tls.clientCertificates === "ignored") {
    warnings.push("--ssl-ca-certs does nothing alone: add --ssl-cert-reqs 2 to require certificates of clients");
  }
  return warnings;
}

function isLoopback(host: string): boolean {
  if (!isIP(host)) return host.toLowerCase() === "localhost";
  const loopback = new BlockList();
  loopback.addSubnet("127.0.0.0", 8);
  loopback.addAddress("::1", "ipv6");
  return loopback.check(host, isIPv6(host) ? "ipv6" : "ipv4");
}
