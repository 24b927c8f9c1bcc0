// Clients that each keep a connection of their own, and of which some leave early or read slowly.
import { setTimeout as sleep } from "node:timers/promises";
import type { OnPiece } from "../../cli/bench/client.ts";
import { grpcTarget } from "../../cli/bench/serve/grpc-target.ts";
import { httpTarget } from "../../cli/bench/serve/http-target.ts";
import { freshPrompt } from "../../cli/bench/serve/load.ts";
import { attempt, type Outcome, type Target } from "../../cli/bench/serve/target.ts";
import { Random, times } from "../support/random.ts";

export type Protocol = "http" | "grpc";
export type Manner = "patient" | "slow reader" | "leaves before a token" | "leaves mid-stream";

export interface Visit {
  protocol: Protocol;
  length: "short" | "long";
  manner: Manner;
  outcome: Outcome;
}

interface Client {
  protocol: Protocol;
  target: Target;
}

export const LONGEST_REQUEST = 1024;
export const LEAVING_SHARE = 0.2;
const SLOW_SHARE = 0.05;
const LONG_SHARE = 0.1;
const SHARED_PREFIX_SHARE = 0.25;
const SHARED_PREFIX_TOKENS = 32;
const LONGEST_STALL_MS = 5000;
const SLOW_READ_MS = 50;
/** Only a request that the server has lost takes this long. */
const TIMEOUT_SECONDS = 600;

export class Crowd {
  private readonly idle: Client[];
  private readonly random = new Random(1);
  private readonly prefix = freshPrompt(SHARED_PREFIX_TOKENS);
  /** The latest wait for a first token. Those who leave spread over it, so some are queued and some in prefill. */
  private firstTokenMs = 100;

  constructor(
    private readonly server: { http: string; grpc: string; model: string },
    size: number,
  ) {
    this.idle = times(size, (index) => this.open(index % 2 === 0 ? "http" : "grpc"));
  }

  get idleCount(): number {
    return this.idle.length;
  }

  /** Opens the connections of the idle clients, or keeps them from timing out. */
  async keepConnected(): Promise<void> {
    // A second call at once would open a second HTTP connection.
    for (let left = this.idle.length; left > 0; left--) {
      const client = this.idle.shift();
      if (!client) return;
      await client.target.describe();
      this.idle.push(client);
    }
  }

  drawManner(): Manner {
    const draw = this.random.next();
    if (draw < LEAVING_SHARE) return draw < LEAVING_SHARE / 2 ? "leaves before a token" : "leaves mid-stream";
    return draw < LEAVING_SHARE + SLOW_SHARE ? "slow reader" : "patient";
  }

  /** One request from an idle client. */
  async visit(manner: Manner): Promise<Visit> {
    const [client] = this.idle.splice(this.random.integer(0, this.idle.length - 1), 1);
    const { length, ...request } = this.drawRequest();
    const leave = new AbortController();
    const impatience =
      manner === "leaves before a token" ? setTimeout(() => leave.abort(), this.random.next() * this.firstTokenMs) : 0;
    const options = { timeoutSeconds: TIMEOUT_SECONDS, signal: leave.signal };
    const onPiece = this.readerFor(manner, request.maxTokens, leave);
    const outcome = await attempt(client.target, { model: this.server.model, ...request }, { ...options, onPiece });
    clearTimeout(impatience);
    if (outcome.status === "completed") this.firstTokenMs = outcome.firstTokenAt - outcome.startedAt;
    if (outcome.status === "cancelled") {
      client.target.close();
      client.target = this.open(client.protocol).target;
      await client.target.describe();
    }
    this.idle.push(client);
    return { protocol: client.protocol, length, manner, outcome };
  }

  close(): void {
    for (const { target } of this.idle) target.close();
  }

  private open(protocol: Protocol): Client {
    const { http, grpc } = this.server;
    const target = protocol === "grpc" ? grpcTarget(grpc) : httpTarget(http, {}, 1000 * TIMEOUT_SECONDS);
    return { protocol, target };
  }

  /** Replies are long beside the short prompts, so that admitted requests outgrow the pool. */
  private drawRequest(): { length: Visit["length"]; prompt: number[]; maxTokens: number } {
    const { random } = this;
    const long = random.next() < LONG_SHARE;
    const own = freshPrompt(long ? random.integer(512, 800) : random.integer(8, 64));
    const prompt = random.next() < SHARED_PREFIX_SHARE ? [...this.prefix, ...own] : own;
    return { length: long ? "long" : "short", prompt, maxTokens: random.integer(16, long ? 160 : 96) };
  }

  private readerFor(manner: Manner, maxTokens: number, leave: AbortController): OnPiece | undefined {
    const moment = manner === "leaves before a token" ? 1 : this.random.integer(1, maxTokens >> 1);
    let pieces = 0;
    if (manner === "patient") return undefined;
    if (manner !== "slow reader") return () => void (++pieces === moment && leave.abort());
    const stall = this.random.next() * LONGEST_STALL_MS;
    return () => sleep(++pieces === moment ? stall : SLOW_READ_MS);
  }
}
