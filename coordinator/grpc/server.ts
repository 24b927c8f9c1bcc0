import { promisify } from "node:util";
import { Server, ServerCredentials, type ServiceDefinition, type UntypedServiceImplementation } from "@grpc/grpc-js";
import { HealthImplementation } from "grpc-health-check";
import type { Logger } from "pino";
import { packageRoot } from "../../common/installation.ts";
import { loadContract } from "../../proto/load.ts";
import type { ServerTls } from "../access.ts";
import type { Engine } from "../engine/engine.ts";
import { limits } from "../generation/limits.ts";
import { canServe, type ServedModel } from "../generation/served-model.ts";
import { joinHostPort, type Listener, type ListenOptions, listenFailure } from "../ports.ts";
import { batchService } from "./batch-service.ts";
import { limitArrivalTime, requireApiKey, traceCalls } from "./interceptors.ts";
import { addReflection } from "./reflection.ts";
import { inferenceService } from "./service.ts";
import { type ReportedSettings, vllmControl } from "./vllm/control.ts";
import { vllmInference } from "./vllm/inference.ts";
import { RunningCalls } from "./vllm/running-calls.ts";

export type GrpcOptions = ListenOptions & ReportedSettings;

const contractFiles = {
  "headshard.v1.InferenceService": "headshard/v1/inference.proto",
  "headshard.v1.BatchService": "headshard/v1/batches.proto",
  "vllm.Inference": "vllm/inference.proto",
  "vllm.Control": "vllm/control.proto",
};
/** The empty name stands for the whole server. */
const healthNames = ["", "headshard.v1.InferenceService", "vllm.Inference", "vllm.Control"];

export async function serveGrpc(model: ServedModel, options: GrpcOptions, logger: Logger): Promise<Listener> {
  const { host, grpcPort, apiKey, tls } = options;
  const server = new Server({
    "grpc.max_receive_message_length": limits.requestBytes,
    // Without pings, a client that vanished would keep its stream for ever.
    "grpc.keepalive_time_ms": 60_000,
    "grpc.keepalive_timeout_ms": 60_000,
    interceptors: [traceCalls(model.tallies, logger), requireApiKey(apiKey), limitArrivalTime],
  });
  const add = (name: keyof typeof contractFiles, service: UntypedServiceImplementation) =>
    server.addService(loadContract(packageRoot, contractFiles[name])[name] as ServiceDefinition, service);
  const vllmCalls = new RunningCalls();
  add("headshard.v1.InferenceService", inferenceService(model, logger));
  add("headshard.v1.BatchService", batchService(model, logger));
  add("vllm.Inference", vllmInference(model, vllmCalls, logger));
  add("vllm.Control", vllmControl(model, vllmCalls, options, logger));
  addHealth(server, model.engine);
  addReflection(server, Object.values(contractFiles));

  const bind = promisify(server.bindAsync.bind(server));
  const port = await bind(joinHostPort(host, grpcPort), credentialsFor(tls)).catch((error) => {
    server.forceShutdown();
    throw listenFailure(error, host, grpcPort, "--grpc-port");
  });
  return { address: joinHostPort(host, port), close: (graceMs) => shutDown(server, graceMs) };
}

function addHealth(server: Server, engine: Engine): void {
  const health = new HealthImplementation();
  const update = () => {
    const state = canServe(engine) ? "SERVING" : "NOT_SERVING";
    for (const name of healthNames) health.setStatus(name, state);
  };
  update();
  engine.onStateChange(update);
  health.addToServer(server);
}

function credentialsFor(tls: ServerTls | undefined): ServerCredentials {
  if (!tls) return ServerCredentials.createInsecure();
  const identity = { cert_chain: tls.cert, private_key: tls.key };
  return ServerCredentials.createSsl(tls.ca ?? null, [identity], tls.clientCertificates === "required");
}

function shutDown(server: Server, graceMs: number): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(() => {
      server.forceShutdown();
      resolve();
    }, graceMs);
    server.tryShutdown(() => {
      clearTimeout(timer);
      resolve();
    });
  });
}
