import { status } from "@grpc/grpc-js";
import type { Hello, JoinRequest, Loaded, PoolUsage, Ready } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { RankStream } from "./worker-server.ts";

export interface RankListener {
  onMessage(link: RankLink, message: JoinRequest): void;
  /** May be called more than once. */
  onLost(link: RankLink): void;
}

/** One rank's stream, and what the rank has said of itself. */
export class RankLink {
  /** Known once the group is whole. */
  rank = 0;
  loaded?: Loaded;
  ready?: Ready;
  pool: PoolUsage | null = null;
  /** How many plans it has answered. */
  answered = 0;
  private ended = false;

  constructor(
    readonly hello: Hello,
    private readonly stream: RankStream,
    listener: RankListener,
  ) {
    stream.on("data", (message: JoinRequest) => this.ended || listener.onMessage(this, message));
    for (const event of ["end", "cancelled", "error"]) stream.on(event, () => this.ended || listener.onLost(this));
  }

  send(message: Buffer): void {
    if (this.stream.writable) this.stream.write(message);
  }

  /** Tells the rank to exit, with the failure if there is one. The listener hears nothing more. */
  end(failure?: string): void {
    this.ended = true;
    if (!this.stream.writable) return;
    if (failure) this.stream.emit("error", { code: status.ABORTED, details: failure });
    else this.stream.end();
  }
}
