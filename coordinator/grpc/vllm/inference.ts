import type { UntypedServiceImplementation } from "@grpc/grpc-js";
import type { Logger } from "pino";
import type { GenerateRequest, GenerateResponse } from "../../../proto/generated/vllm/inference.ts";
import { appendPiece, type Choice } from "../../generation/choice.ts";
import { Generation, type PieceSink } from "../../generation/generation.ts";
import { checkModelName, type ServedModel } from "../../generation/served-model.ts";
import type { RequestTrace } from "../../metrics/request-trace.ts";
import { streaming, unary } from "../calls.ts";
import { toGenerationRequest } from "./requests.ts";
import { toAbortedOutput, toOutput, toPromptInfo } from "./responses.ts";
import type { RunningCalls } from "./running-calls.ts";

export function vllmInference(model: ServedModel, calls: RunningCalls, logger: Logger): UntypedServiceImplementation {
  const run = (request: GenerateRequest, callSignal: AbortSignal, trace: RequestTrace, sink: PieceSink) =>
    calls.run(request.requestId, callSignal, async (signal) => {
      checkModelName(model, request.model);
      const generation = await Generation.start(model, toGenerationRequest(model, request), signal, trace);
      await generation.stream(sink);
    });

  return {
    Generate: unary<GenerateRequest, GenerateResponse>(logger, async (request, signal, trace) => {
      const { response: options } = request;
      let whole: Choice | undefined;
      await run(request, signal, trace, (piece) => {
        if (whole) appendPiece(whole, piece);
        else whole = piece;
      });
      return {
        promptInfo: whole && toPromptInfo(whole, options),
        outputs: whole?.finish ? toOutput(whole, options) : toAbortedOutput(options, whole, whole),
      };
    }),

    GenerateStream: streaming<GenerateRequest, GenerateResponse>(logger, async (request, signal, send, trace) => {
      const { response: options } = request;
      let latest: Choice | undefined;
      await run(request, signal, trace, (piece) => {
        if (!latest) send({ promptInfo: toPromptInfo(piece, options), outputs: null });
        latest = piece;
        return send({ outputs: toOutput(piece, options) });
      });
      if (!latest?.finish) await send({ outputs: toAbortedOutput(options, latest) });
    }),
  };
}
