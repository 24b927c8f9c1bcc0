"""Plain beam search with no cache, as the reference for the server's: python -m training.fixtures beams"""

import json
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import nn
from transformers import AutoModelForCausalLM

from training.fixtures.files import FIXTURES, write_json
from training.model import checkpoint
from training.model.decoder import Decoder

SHORTEST_PROMPT = 37
# Every choice of the search is decided by this much log-probability, and the replies' order by this share of a score.
CLEAR_LEAD = 0.01
CLEAR_SCORE_LEAD = 0.001


@dataclass(frozen=True)
class Beam:
    tokens: tuple[int, ...] = ()
    logprobs: tuple[float, ...] = ()


@dataclass(frozen=True)
class Case:
    model: str
    width: int
    max_tokens: int
    length_penalty: float = 1.0
    # Beside the model's end tokens, two tokens that the best reply would otherwise have.
    stops: bool = False


CASES = [
    Case("tiny-llama", 1, 8),
    Case("tiny-llama", 4, 14),
    Case("tiny-llama", 10, 4),
    Case("tiny-llama", 3, 30, stops=True),
    Case("tiny-llama", 3, 12, length_penalty=-1.0, stops=True),
    Case("tiny-llama", 3, 12, length_penalty=7.5, stops=True),
    Case("families/gemma3", 3, 14),
    Case("families/deepseek-v3", 3, 14),
    Case("families/gpt2", 3, 14),
    Case("architectures/random/lalte", 3, 8),
]


def search(model: nn.Module, prompt: list[int], case: Case, ends: Collection[int]) -> list[Beam] | None:
    """The best replies in order, unless a near tie decides something. It never stops early."""
    live = [Beam()]
    ended: list[Beam] = []
    offered = 2 * case.width
    for _ in range(case.max_tokens):
        batch = torch.tensor([prompt + list(beam.tokens) for beam in live])
        logits = model(batch) if isinstance(model, Decoder) else model(batch, use_cache=False).logits
        rows = logits[:, -1].log_softmax(-1)
        going_on: list[Beam] = []
        for beam, row in zip(live, rows, strict=True):
            values, tokens = (part.tolist() for part in row.topk(offered + 1))
            edge = (values[-2] + values[-1]) / 2
            if any(abs(float(row[token]) - edge) < CLEAR_LEAD / 2 for token in ends):
                return None
            for value, token in zip(values[:offered], tokens[:offered], strict=True):
                (ended if token in ends else going_on).append(Beam((*beam.tokens, token), (*beam.logprobs, value)))
        going_on.sort(key=lambda beam: -sum(beam.logprobs))
        live = going_on[: case.width]
        if sum(live[-1].logprobs) - sum(going_on[case.width].logprobs) < CLEAR_LEAD:
            return None

    def cost(beam: Beam) -> float:
        length = len(prompt) + len(beam.tokens) - (beam.tokens[-1] in ends)
        return float(-sum(beam.logprobs) / length**case.length_penalty)

    ranked = sorted(ended + live, key=cost)
    costs = [cost(beam) for beam in ranked[: case.width + 1]]
    return ranked[: case.width] if all(other / one >= 1 + CLEAR_SCORE_LEAD for one, other in pairwise(costs)) else None


def check_with_transformers(model: nn.Module, prompt: list[int], case: Case, beams: list[Beam]) -> None:
    """Only for searches with no end token: transformers has other rules for which beams end, and for their length."""
    found = model.generate(
        torch.tensor([prompt]),
        do_sample=False,
        num_beams=case.width,
        num_return_sequences=case.width,
        max_new_tokens=case.max_tokens,
        eos_token_id=None,
        pad_token_id=0,
        attention_mask=torch.ones(1, len(prompt)),
    )
    assert found[:, len(prompt) :].tolist() == [list(beam.tokens) for beam in beams], case


def clear_case(model: nn.Module, text: list[int], case: Case, model_ends: list[int]) -> dict[str, Any]:
    for length in range(SHORTEST_PROMPT, len(text)):
        prompt = text[:length]
        stop_tokens: list[int] = []
        if case.stops:
            greedy = search(model, prompt, Case(case.model, 1, 6), ())
            if not greedy:
                continue
            stop_tokens = [greedy[0].tokens[2], greedy[0].tokens[5]]
        ends = model_ends + stop_tokens if case.stops else []
        beams = search(model, prompt, case, ends)
        if not beams:
            continue
        endings = {beam.tokens[-1] in ends for beam in beams}
        if case.stops and endings != ({True, False} if case.length_penalty > 1 else {True}):
            continue
        if not case.stops and not isinstance(model, Decoder):
            check_with_transformers(model, prompt, case, beams)
        fields = {"n": case.width, "max_tokens": case.max_tokens, "length_penalty": case.length_penalty}
        return {
            "model": case.model,
            "request": {"prompt": prompt, **fields, "stop_token_ids": stop_tokens, "ignore_eos": not case.stops},
            "beams": [
                {
                    "tokens": beam.tokens,
                    "logprobs": [round(value, 6) for value in beam.logprobs],
                    "finish": "stop" if beam.tokens[-1] in ends else "length",
                }
                for beam in beams
            ],
        }
    raise ValueError(f"No prompt gives clear beams for {case}")


def write() -> None:
    cases = []
    for case in CASES:
        folder = FIXTURES / case.model
        if case.model.startswith("architectures/"):
            model, ends = checkpoint.load(folder), []
        else:
            model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
            ends, model.generation_config.eos_token_id = model.generation_config.eos_token_id, None
        text = json.loads((folder / "reference.json").read_text(encoding="utf-8"))["tokens"]
        cases.append(clear_case(model, text, case, ends if isinstance(ends, list) else [ends]))
    write_json(FIXTURES / "beams.json", cases)
