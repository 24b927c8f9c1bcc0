"""A reference.json whose greedy prompt is long enough for every mechanism, and whose discrete choices are clear."""

from contextlib import suppress

import torch
from torch import Tensor, nn

from training.architectures.observe import require_clear_choices
from training.fixtures.reference import CLEAR_LEAD, GREEDY_TOKENS
from training.fixtures.tiny_text import SPECIAL_IDS
from training.model.decoder import Decoder
from training.retention.decisions import CloseCall

TOKENS = 200
PROMPT_LENGTHS = range(140, 160)


def logits_of(model: nn.Module, tokens: Tensor, prompt_length: int | None = None) -> Tensor:
    return model(tokens, prompt_length) if isinstance(model, Decoder) else model(tokens, use_cache=False).logits


def continue_clearly(model: nn.Module, prompt: list[int]) -> list[int]:
    tokens = list(prompt)
    for _ in range(GREEDY_TOKENS):
        best = logits_of(model, torch.tensor([tokens]), len(prompt))[0, -1].topk(2)
        tokens.append(int(best.indices[0]))
        if best.values[0] - best.values[1] < CLEAR_LEAD or tokens[-1] in SPECIAL_IDS:
            raise CloseCall("the continuation meets a near tie or a special token")
    require_clear_choices(model, tokens)
    return tokens[len(prompt) :]


def greedy_case(model: nn.Module, tokens: list[int], distinct: int) -> dict[str, list[int]]:
    for length in PROMPT_LENGTHS:
        with suppress(CloseCall):
            continuation = continue_clearly(model, tokens[:length])
            if len(set(continuation)) >= distinct:
                return {"prompt": tokens[:length], "tokens": continuation}
    raise CloseCall("no prompt has a clear and varied greedy continuation")


def reference(model: nn.Module, tokens: list[int], distinct: int) -> dict[str, object]:
    """`tokens` is scored as one prompt. The greedy continuation has at least `distinct` different tokens."""
    require_clear_choices(model, tokens)
    batch = torch.tensor([tokens])
    logprobs = logits_of(model, batch)[0, :-1].log_softmax(-1).gather(1, batch[0, 1:, None])
    rounded = [round(value, 6) for value in logprobs.flatten().tolist()]
    return {"tokens": tokens, "logprobs": rounded, "greedy": greedy_case(model, tokens, distinct)}
