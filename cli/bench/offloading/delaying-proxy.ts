import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

const REDIS_PORT = 6379;

/** Stands for a Redis that is farther away: on loopback, it passes each command on after a delay. */
export async function delayingProxy(redisUrl: string, delayMs: number): Promise<{ url: string; close(): void }> {
  const url = new URL(redisUrl);
  const target = { host: url.hostname.replace(/^\[|\]$/g, ""), port: Number(url.port || REDIS_PORT), noDelay: true };
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true }, (client) => {
    const redis = connect(target);
    for (const [socket, other] of [
      [client, redis],
      [redis, client],
    ]) {
      sockets.add(socket);
      socket.on("error", () => {}).on("close", () => sockets.delete(socket) && other.destroy());
    }
    client.on("data", (bytes) => setTimeout(() => redis.write(bytes), delayMs));
    redis.pipe(client);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  url.host = `127.0.0.1:${(server.address() as AddressInfo).port}`;
  const close = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  return { url: url.href, close };
}
