"""Locret's scorer for one layer: its loss, its training, and its form in the artifact."""

import base64
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from training.calibrate.frozen_model import mixed_precision

WIDTH = 64
SMOOTHING = 0.0025
LEARNING_RATE = 5e-3
WARM_UP_SHARE = 0.1
# The last steps see the weights as they will be stored, and so make up for the rounding.
ROUNDED_SHARE = 0.2
STRETCHES_PER_STEP, STRETCH_TOKENS = 32, 16
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": nn.functional.silu,
    "gelu": partial(nn.functional.gelu, approximate="tanh"),
}


def loss_of(scores: Tensor, labels: Tensor) -> Tensor:
    """Both are [..., tokens, units]."""
    return nn.functional.smooth_l1_loss(scores, labels) + SMOOTHING * scores.diff(dim=-2).square().mean()


def schedule(progress: float) -> float:
    """The share of the learning rate, which rises and then falls to nothing."""
    return min(progress / WARM_UP_SHARE, (1 - progress) / (1 - WARM_UP_SHARE))


def quantize(matrix: Tensor) -> tuple[Tensor, Tensor]:
    scales = matrix.abs().amax(1, keepdim=True).clamp(min=1e-20) / 127
    return (matrix / scales).round(), scales


def rounded(matrix: Tensor) -> Tensor:
    """The stored values, with the gradient of the exact ones."""
    steps, scales = quantize(matrix.detach())
    return steps * scales + (matrix - matrix.detach())


def byte_matrix(matrix: Tensor) -> dict[str, object]:
    steps, scales = quantize(matrix)
    return {
        "scales": [float(f"{scale:.7g}") for scale in scales.flatten().tolist()],
        "bytes": base64.b64encode(steps.to(torch.int8).numpy().tobytes()).decode(),
    }


class RetainingHead(NamedTuple):
    first: Tensor
    second: Tensor
    activation: str

    def scores(self, inputs: Tensor) -> Tensor:
        with mixed_precision():
            hidden = nn.functional.linear(inputs, self.first)
        return nn.functional.linear(ACTIVATIONS[self.activation](hidden.float()), self.second)

    def as_stored(self) -> "RetainingHead":
        return RetainingHead(rounded(self.first), rounded(self.second), self.activation)


def train(inputs: Tensor, labels: Tensor, activation: str, steps: int) -> RetainingHead:
    """`inputs` is [tokens, hidden] and `labels` is [tokens, units]."""
    # A few channels are far larger than the rest. Small ones are not blown up, as their weights would not round well.
    sizes = inputs[:: max(len(inputs) // 4096, 1)].float().square().mean(0).sqrt()
    sizes = sizes.clamp(min=float(sizes.median()))
    first = nn.Parameter(torch.randn(WIDTH, inputs.shape[1]) * inputs.shape[1] ** -0.5)
    second = nn.Parameter(torch.zeros(labels.shape[1], WIDTH))
    optimizer = torch.optim.AdamW([first, second], LEARNING_RATE, fused=True)
    for step in range(steps):
        progress = (step + 0.5) / steps
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * schedule(progress)
        starts = torch.randint(len(inputs) - STRETCH_TOKENS + 1, (STRETCHES_PER_STEP, 1))
        rows = starts + torch.arange(STRETCH_TOKENS)
        head = RetainingHead(first / sizes, second, activation)
        if progress > 1 - ROUNDED_SHARE:
            head = head.as_stored()
        scores = head.scores(inputs.index_select(0, rows.flatten())).unflatten(0, rows.shape)
        optimizer.zero_grad()
        loss_of(scores, labels[rows]).backward()
        optimizer.step()
    return RetainingHead(first.detach() / sizes, second.detach(), activation).as_stored()
