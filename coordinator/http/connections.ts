import type { Server } from "node:http";
import type { TLSSocket } from "node:tls";
import type { ServerTls } from "../access.ts";
import { limits } from "../generation/limits.ts";

/** Fastify's options for TLS, and for dropping requests that never arrive whole. Replies have no deadline. */
export function connectionOptions(tls: ServerTls | undefined) {
  const headersTimeout = limits.headerSeconds * 1000;
  const requestTimeout = limits.requestSeconds * 1000;
  const http = { headersTimeout, requestTimeout, connectionsCheckingInterval: Math.ceil(headersTimeout / 4) };
  if (!tls) return { requestTimeout, http };
  const { clientCertificates, ...pem } = tls;
  const clients = {
    requestCert: clientCertificates !== "ignored",
    rejectUnauthorized: clientCertificates === "required",
  };
  return { requestTimeout, https: { ...http, ...pem, ...clients, handshakeTimeout: headersTimeout } };
}

/** Where a certificate is optional, Node would also let in a client whose certificate is bad. */
export function refuseBadCertificates(server: Server): void {
  server.on("secureConnection", (socket: TLSSocket) => {
    if (!socket.authorized && socket.getPeerX509Certificate()) socket.destroy();
  });
}
