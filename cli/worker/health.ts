import { once } from "node:events";
import { createServer, type Server } from "node:http";
import { listenFailure } from "../../coordinator/ports.ts";

/** For probes: `/health/live` while the command runs, and `/health` while its ranks serve. */
export async function serveWorkerHealth(host: string, port: number, isReady: () => boolean): Promise<Server> {
  const server = createServer(({ url = "" }, response) => {
    const [path] = url.split("?");
    const code = path === "/health/live" ? 200 : path !== "/health" ? 404 : isReady() ? 200 : 503;
    const status = { 200: "ok", 404: "no such route", 503: "the ranks are not in a serving group" }[code];
    response.writeHead(code, { "content-type": "application/json" }).end(JSON.stringify({ status }));
  });
  await once(server.listen(port, host), "listening").catch((error) => {
    throw listenFailure(error, host, port, "--health-port", "--health-host");
  });
  return server;
}
