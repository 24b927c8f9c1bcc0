import { byLabel, type Family, family, histogramFamily } from "./families.ts";
import type { Tallies } from "./tallies.ts";

export function requestFamilies(tallies: Tallies): Family[] {
  return [
    family("vllm:prompt_tokens_total", "Prompt tokens, cached ones included.", tallies.promptTokens),
    family("vllm:generation_tokens_total", "Generated tokens.", tallies.generatedTokens),
    family("vllm:prefix_cache_queries_total", "Prompt tokens that a cache could have spared.", tallies.promptTokens),
    family("vllm:prefix_cache_hits_total", "Prompt tokens that came from the prefix cache.", tallies.cachedTokens),
    family(
      "vllm:request_success_total",
      "Requests that ended with no error.",
      byLabel("finished_reason", tallies.finished),
    ),
    histogramFamily("vllm:time_to_first_token_seconds", "From arrival to the first token.", tallies.firstToken),
    histogramFamily("vllm:inter_token_latency_seconds", "Between the pieces of a reply.", tallies.tokenGap),
    histogramFamily("vllm:request_time_per_output_token_seconds", "A request's mean token gap.", tallies.meanTokenGap),
    histogramFamily("vllm:e2e_request_latency_seconds", "From arrival to the last token.", tallies.endToEnd),
    histogramFamily("vllm:request_queue_time_seconds", "The wait for a first step.", tallies.queue),
    histogramFamily("vllm:request_prefill_time_seconds", "From the first step to the first token.", tallies.prefill),
    histogramFamily("vllm:request_decode_time_seconds", "From the first token to the last.", tallies.decode),
    histogramFamily("vllm:request_prompt_tokens", "The length of a finished request's prompt.", tallies.promptLength),
    histogramFamily("vllm:request_generation_tokens", "The length of a finished reply.", tallies.replyLength),
    family(
      "headshard_requests_refused_total",
      "Calls refused before they were queued.",
      byLabel("cause", tallies.refused),
    ),
    family("headshard_requests_failed_total", "Requests that failed once queued.", byLabel("cause", tallies.failed)),
  ];
}
