import type { FastifyInstance } from "fastify";
import { type RankStatus, type ReplicaStatus, UnavailableError } from "../engine/engine.ts";
import { canServe, checkModelName, type ServedModel } from "../generation/served-model.ts";

export function addStatusRoutes(app: FastifyInstance, model: ServedModel): void {
  const { engine } = model;
  const created = Math.floor(Date.now() / 1000);
  const card = () => ({
    id: model.name,
    object: "model",
    created,
    owned_by: "headshard",
    // `vllm bench serve` needs it. vLLM gives the model's path, which clients have no need to know.
    root: model.name,
    max_model_len: engine.maxModelLen,
  });

  app.get("/health", async () => {
    if (canServe(engine)) return { status: "ok" };
    // This route needs no key, so the reason for a failure, which may name files, is left to /v1/cluster.
    const awaited = engine.status().find(({ state }) => state === "starting")?.reason;
    throw new UnavailableError(
      awaited ? `No replica can serve yet: ${awaited}.` : "No replica can serve. GET /v1/cluster says why.",
    );
  });

  app.get("/health/live", async () => ({ status: "ok" }));

  app.get("/v1/models", async () => ({ object: "list", data: [card()] }));

  // A wildcard, because hub ids hold a slash.
  app.get<{ Params: { "*": string } }>("/v1/models/*", async ({ params }) => {
    checkModelName(model, params["*"]);
    return card();
  });

  app.get("/v1/cluster", async () => ({ replicas: engine.status().map(toReplica) }));
}

function toReplica(replica: ReplicaStatus): object {
  return {
    name: replica.name,
    failures: replica.failures,
    state: replica.state,
    reason: replica.reason,
    running: replica.running,
    waiting: replica.waiting,
    preemptions: replica.preemptions,
    drafted_tokens: replica.draftedTokens,
    accepted_tokens: replica.acceptedTokens,
    policy_seconds: replica.policySeconds,
    ranks: replica.ranks.map(toRank),
  };
}

function toRank(rank: RankStatus): object {
  return {
    rank: rank.rank,
    pid: rank.pid,
    host: rank.host,
    device: rank.device,
    device_name: rank.deviceName,
    query_heads: rank.queryHeads,
    cache_heads: rank.cacheHeads,
    kernel_form: rank.kernelForm,
    weight_bytes: rank.weightBytes,
    pool_bytes: rank.poolBytes,
    kv_bytes: rank.kvBytes,
    pages: rank.pages,
  };
}
