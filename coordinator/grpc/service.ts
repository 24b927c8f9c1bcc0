import type { UntypedServiceImplementation } from "@grpc/grpc-js";
import type { Logger } from "pino";
import type * as api from "../../proto/generated/headshard/v1/inference.ts";
import type { Choice, Usage } from "../generation/choice.ts";
import { Generation } from "../generation/generation.ts";
import { detokenize, tokenize } from "../generation/prompt.ts";
import { checkModelName, type ServedModel } from "../generation/served-model.ts";
import type { RequestTrace } from "../metrics/request-trace.ts";
import { streaming, unary } from "./calls.ts";
import { toGenerationRequest, toTokenizeInput } from "./requests.ts";
import { toChoice, toModelInfo, toReplica, toUsage } from "./responses.ts";

export function inferenceService(model: ServedModel, logger: Logger): UntypedServiceImplementation {
  const start = (request: api.GenerateRequest, signal: AbortSignal, trace: RequestTrace) => {
    checkModelName(model, request.model);
    return Generation.start(model, toGenerationRequest(request), signal, trace);
  };
  const response = (id: string, choices: Choice[], usage: Usage | null): api.GenerateResponse => ({
    id,
    model: model.name,
    choices: choices.map((choice) => toChoice(choice, model.text.tokenizer)),
    usage: usage && toUsage(usage),
  });

  return {
    Generate: unary<api.GenerateRequest, api.GenerateResponse>(logger, async (request, signal, trace) => {
      const generation = await start(request, signal, trace);
      const { choices, usage } = await generation.collect();
      return response(trace.id, choices, usage);
    }),

    GenerateStream: streaming<api.GenerateRequest, api.GenerateResponse>(
      logger,
      async (request, signal, send, trace) => {
        const generation = await start(request, signal, trace);
        let unfinished = request.n || 1;
        await generation.stream((piece) => {
          if (piece.finish) unfinished--;
          return send(response(trace.id, [piece], unfinished === 0 ? generation.usage : null));
        });
      },
    ),

    Tokenize: unary<api.TokenizeRequest, api.TokenizeResponse>(logger, async (request) => {
      checkModelName(model, request.model);
      return { tokenIds: await tokenize(model, toTokenizeInput(request)) };
    }),

    Detokenize: unary<api.DetokenizeRequest, api.DetokenizeResponse>(logger, async (request) => {
      checkModelName(model, request.model);
      return { text: detokenize(model, request.tokenIds, request.skipSpecialTokens) };
    }),

    GetModelInfo: unary<api.GetModelInfoRequest, api.GetModelInfoResponse>(logger, async (request) => {
      checkModelName(model, request.model);
      return toModelInfo(model);
    }),

    GetClusterInfo: unary<api.GetClusterInfoRequest, api.GetClusterInfoResponse>(logger, async () => ({
      replicas: model.engine.status().map(toReplica),
    })),
  };
}
