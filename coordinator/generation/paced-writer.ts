import type { Writable } from "node:stream";

/**
 * Writes to a client. While the client's buffer is full it returns a promise, which settles when there is room or the
 * client has gone. Writers that wait for it hold a slow reader's backlog as the engine's tokens, not as encoded messages.
 */
export function pacedWriter<Message>(client: Writable): (message: Message) => Promise<void> | undefined {
  let room: Promise<void> | undefined;
  return (message) => {
    if (client.destroyed || client.writableEnded || client.write(message)) return undefined;
    room ??= new Promise((resolve) => {
      const resume = () => {
        client.off("drain", resume).off("close", resume);
        room = undefined;
        resolve();
      };
      client.on("drain", resume).on("close", resume);
    });
    return room;
  };
}
