"""LTE's penalty on retained tokens, whose weight λ a controller moves until each head keeps about its capacity."""

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from training.model.evicting import THRESHOLD, Scorer

# The paper starts at 1e-9 and moves every 32 steps, which takes thousands of steps to matter.
LEAST_WEIGHT = 1e-6
PERIOD = 4
FACTOR = 1.2
NEW_SHARE = 2 / 17


class RetentionPenalty:
    def __init__(self, heads: int, capacity: int) -> None:
        self.capacity = capacity
        self.weights = torch.full((heads,), LEAST_WEIGHT)
        self.retained = torch.zeros(heads)
        self.steps = 0

    def __call__(self, scores: Tensor) -> Tensor:
        """One step's loss, from its scores [batch, cache heads, tokens]."""
        loss = self.weights @ (scores - THRESHOLD).relu().sum(2).mean(0)
        self.retained.lerp_((scores > THRESHOLD).sum(2).float().mean(0), NEW_SHARE)
        self.steps += 1
        if self.steps % PERIOD == 0:
            raised = (self.weights * FACTOR).clamp(LEAST_WEIGHT, 1)
            lowered = torch.where(self.weights / FACTOR < LEAST_WEIGHT, 0, self.weights / FACTOR)
            unless_over = torch.where(self.retained < 0.95 * self.capacity, lowered, self.weights)
            self.weights = torch.where(self.retained > self.capacity, raised, unless_over)
        return loss

    def watch(self, scorer: Scorer, losses: list[Tensor]) -> RemovableHandle:
        """Appends the loss of each of the scorer's passes."""
        return scorer.register_forward_hook(lambda _module, _inputs, scores: losses.append(self(scores)))
