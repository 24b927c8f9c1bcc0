import { on } from "node:events";
import { hostname } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { Client, type ClientDuplexStream, type MethodDefinition, type StatusObject, status } from "@grpc/grpc-js";
import { addressOfPeer, channelSecurity } from "../common/grpc-security.js";
import { packageRoot } from "../common/installation.ts";
import { HANDSHAKE_DEADLINE_MS, isProof, keepaliveOptions, newNonce, proofOf } from "../common/ranks/link.ts";
import type { JoinSettings, LocalPlace } from "../common/ranks/settings.ts";
import type { JoinRequest, JoinResponse, Welcome } from "../proto/generated/headshard/worker/v1/worker.ts";
import { loadJoinMethod } from "../proto/join-method.ts";

const RETRY_MS = 500;
const REFUSALS = [status.UNAUTHENTICATED, status.FAILED_PRECONDITION];
/** The coordinator is not there yet, is stopping, or has no room for now. */
const ABSENCES = [status.UNAVAILABLE, status.CANCELLED, status.DEADLINE_EXCEEDED];

let joinMethod: MethodDefinition<JoinRequest, JoinResponse> | undefined;

/** Trying again would not help. */
export class RefusedError extends Error {}

/** One stream to the coordinator, on a connection of its own. */
export class CoordinatorLink {
  readonly ended: Promise<StatusObject>;
  private readonly client: Client;
  private readonly stream: ClientDuplexStream<JoinRequest, JoinResponse>;
  private readonly messages: AsyncIterator<JoinResponse[]>;

  constructor(join: MethodDefinition<JoinRequest, JoinResponse>, settings: JoinSettings) {
    const { coordinator, coordinatorName, silenceMs, tls } = settings;
    const [channel, naming] = channelSecurity(coordinatorName ?? addressOfPeer(coordinator), tls);
    this.client = new Client(`dns:${coordinator}`, channel, {
      ...naming,
      "grpc.max_receive_message_length": -1,
      "grpc.enable_http_proxy": 0,
      "grpc.service_config_disable_resolution": 1,
      // A shared pool would carry one attempt's growing back-off into the next.
      "grpc.use_local_subchannel_pool": 1,
      // Both would keep a record of every message of a stream that lasts as long as the process.
      "grpc.enable_retries": 0,
      "grpc.enable_channelz": 0,
      ...keepaliveOptions(silenceMs),
    });
    const stream = this.client.makeBidiStreamRequest(join.path, join.requestSerialize, join.responseDeserialize);
    this.stream = stream;
    // The status says all that the error does.
    this.ended = new Promise((resolve) => stream.on("error", () => {}).on("status", resolve));
    this.messages = on(stream, "data");
  }

  /** The coordinator's IP address. */
  get peerAddress(): string {
    return addressOfPeer(this.stream.getPeer());
  }

  send(message: JoinRequest): void {
    this.stream.write(message);
  }

  /** The next message, which must be of this kind. After the stream's end it never settles: `ended` does. */
  async receive<Kind extends keyof JoinResponse>(kind: Kind): Promise<NonNullable<JoinResponse[Kind]>> {
    const next = await this.messages.next().catch(() => new Promise<never>(() => {}));
    const message = next.value[0][kind];
    if (!message) throw new Error(`the coordinator sent no ${kind}`);
    return message;
  }

  close(): void {
    this.stream.cancel();
    this.client.close();
  }
}

async function greet(
  link: CoordinatorLink,
  settings: JoinSettings,
  place: LocalPlace,
  survey: boolean,
): Promise<Welcome> {
  const { secret, version, modelFingerprint, devices, hasGloo, group = "", cpuForm = "" } = settings;
  const { workerId, localRank, localRanks } = place;
  const nonces = { coordinator: (await link.receive("challenge")).nonce, rank: newNonce() };
  const identity = { workerId, localRank, localRanks, group, survey, pid: process.pid, host: hostname() };
  const proof = proofOf(secret, "rank", nonces);
  link.send({
    hello: { nonce: nonces.rank, proof, version, modelFingerprint, devices, hasGloo, cpuForm, ...identity },
  });
  const welcome = await link.receive("welcome");
  if (isProof(welcome.proof, secret, "coordinator", nonces)) return welcome;
  throw new RefusedError(`the server at ${settings.coordinator} does not know the secret`);
}

/** One try. Returns why the coordinator is absent, or throws a RefusedError. */
export async function knock(
  settings: JoinSettings,
  place: LocalPlace,
  { survey = false, deadlineMs = HANDSHAKE_DEADLINE_MS } = {},
): Promise<{ link: CoordinatorLink; welcome: Welcome } | { absence: string }> {
  joinMethod ??= loadJoinMethod(packageRoot);
  const link = new CoordinatorLink(joinMethod, settings);
  const deadline = setTimeout(() => link.close(), deadlineMs);
  // A survey's stream ends well just after its welcome.
  const failed = link.ended.then((ending) => (ending.code === status.OK ? sleep(RETRY_MS, ending) : ending));
  const outcome = await Promise.race([greet(link, settings, place, survey), failed])
    .catch((error) => {
      link.close();
      throw error;
    })
    .finally(() => clearTimeout(deadline));
  if ("proof" in outcome) return { link, welcome: outcome };
  link.close();
  const { code, details } = outcome;
  if (REFUSALS.includes(code)) throw new RefusedError(`the coordinator refused this worker: ${details}`);
  if (!ABSENCES.includes(code)) {
    throw new RefusedError(`${settings.coordinator} is not a coordinator's --worker-port (${details})`);
  }
  return {
    absence:
      /\bE[A-Z_]{4,}\b|Name resolution failed/.exec(details)?.[0] ??
      details.replace(/ *(\(\d{4}-|Resolution note).*/s, ""),
  };
}

/** Dials until the coordinator is there and has admitted this rank. `onAbsent` hears of each new cause of a miss. */
export async function joinCoordinator(
  settings: JoinSettings,
  place: LocalPlace,
  onAbsent: (cause: string) => void,
): Promise<CoordinatorLink> {
  const causes = new Set<string>();
  while (true) {
    const outcome = await knock(settings, place);
    if ("link" in outcome) return outcome.link;
    if (!causes.has(outcome.absence)) onAbsent(outcome.absence);
    causes.add(outcome.absence);
    await sleep(RETRY_MS);
  }
}
