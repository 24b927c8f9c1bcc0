"""Held-out recall and text loss, and the same with a model's own mechanism taken away."""

import math
from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from training.architectures.observe import inputs_of
from training.architectures.reference import logits_of
from training.architectures.task import FILLERS, PAIRS, DistantRecallTask
from training.model.evicting import EvictingAttention
from training.model.native_sparse import NativeSparseAttention
from training.model.summarised import SummarisedAttention
from training.model.thresholded import ThresholdedAttention

CASES, CASES_PER_LENGTH = 400, 10
TEXT_WINDOW = 144


@dataclass(frozen=True)
class HeldOut:
    # Batches of one length each. A row ends with its answer.
    cases: list[Tensor]
    windows: Tensor

    @staticmethod
    def draw(task: DistantRecallTask) -> "HeldOut":
        fillers = FILLERS[: CASES // CASES_PER_LENGTH]
        cases = [task.draw(CASES_PER_LENGTH, PAIRS, 1, filler).tokens for filler in fillers]
        return HeldOut(cases, task.text.unfold(0, TEXT_WINDOW, TEXT_WINDOW))

    def correct(self, model: nn.Module) -> int:
        return sum(int((logits_of(model, rows[:, :-1])[:, -1].argmax(-1) == rows[:, -1]).sum()) for rows in self.cases)

    def text_loss(self, model: nn.Module) -> float:
        logits = logits_of(model, self.windows)[:, :-1]
        return round(nn.functional.cross_entropy(logits.mT, self.windows[:, 1:]).item(), 4)


def without_mechanism(model: nn.Module) -> nn.Module:
    """A copy with no store, no selected branch or no summaries."""
    copy = deepcopy(model)
    for layer in copy.modules():
        if isinstance(layer, EvictingAttention):
            layer.capacity = layer.sinks
        elif isinstance(layer, NativeSparseAttention):
            layer.gate_proj.bias[1::3] = -math.inf
        elif isinstance(layer, SummarisedAttention):
            layer.register_forward_pre_hook(lambda _module, inputs: inputs[:2])
    return copy


def zero_weight_share(model: nn.Module, windows: Tensor) -> float:
    causal = torch.ones(TEXT_WINDOW, TEXT_WINDOW, dtype=torch.bool).tril()
    seen = [each for window in windows.tolist() for each in inputs_of(ThresholdedAttention, model, window)]
    weights = torch.cat([layer.weights(layer.excesses(x))[..., causal] for layer, x in seen])
    return round((weights == 0).float().mean().item(), 4)


def score(model: nn.Module, held_out: HeldOut) -> dict[str, float]:
    scores = {"correct": held_out.correct(model), "text_loss": held_out.text_loss(model)}
    kinds = {type(module) for module in model.modules()}
    if EvictingAttention in kinds:
        scores["correct_without_store"] = held_out.correct(without_mechanism(model))
    if NativeSparseAttention in kinds:
        scores["correct_without_selection"] = held_out.correct(without_mechanism(model))
    if SummarisedAttention in kinds:
        scores["text_loss_without_summaries"] = held_out.text_loss(without_mechanism(model))
    if ThresholdedAttention in kinds:
        scores["zero_weight_share"] = zero_weight_share(model, held_out.windows)
    return scores
