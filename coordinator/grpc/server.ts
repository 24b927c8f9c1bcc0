import { promisify } from "node:util";
import { Server, ServerCredentials, type ServiceDefinition } from "@grpc/grpc-js";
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

const contractFile = "headshard/v1/inference.proto";
const batchContractFile = "headshard/v1/batches.proto";
const batchServiceName = "headshard.v1.BatchService";
const serviceName = "headshard.v1.InferenceService";

export async function serveGrpc(model: ServedModel, options: ListenOptions, logger: Logger): Promise<Listener> {
  const { host, grpcPort, apiKey, tls } = options;
  const server = new Server({
    "grpc.max_receive_message_length": limits.requestBytes,
    // Without pings, a client that vanished would keep its stream for ever.
    "grpc.keepalive_time_ms": 60_000,
    "grpc.keepalive_timeout_ms": 60_000,
    interceptors: [traceCalls(model.tallies, logger), requireApiKey(apiKey), limitArrivalTime],
  });
  const definition = loadContract(packageRoot, contractFile)[serviceName] as ServiceDefinition;
  server.addService(definition, inferenceService(model, logger));
  const batchDefinition = loadContract(packageRoot, batchContractFile)[batchServiceName] as ServiceDefinition;
  server.addService(batchDefinition, batchService(model, logger));
  addHealth(server, model.engine);
  addReflection(server, [contractFile, batchContractFile]);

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
    for (const name of ["", serviceName]) health.setStatus(name, state);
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
