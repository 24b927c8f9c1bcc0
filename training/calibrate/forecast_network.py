"""AttentionPredictor's network: its loss, and its form in the artifact."""

from typing import Any

import torch
from torch import Tensor, nn

from training.calibrate.attention_trace import HISTORY

INPUT_SCALE = 1000.0
# Far above any activation.
GATE = 1e7


class Network(nn.Module):
    """The mean over rows hides which are newest, and training is slow to find a way round that, so one is built in.

    The first layer's last channel is a constant. Half the second layer's channels are shut off by that constant in
    the next row, which leaves them open only in the newest row, where padding takes its place.
    """

    def __init__(self, first: int, second: int) -> None:
        super().__init__()
        self.first = nn.Parameter(0.02 * torch.randn(first - 1, 1, 3, 3))
        self.first_biases = nn.Parameter(-0.5 * torch.arange(first - 1))
        self.second = nn.Parameter(0.02 * torch.randn(second, first - 1, 3, 3))
        self.second_biases = nn.Parameter(torch.full((second,), 0.1))
        self.readout = nn.Parameter(torch.full((second,), 1 / second))
        # It starts near a blend of the mean row and the newest.
        self.first.data[:, 0, 1, 1] += 1
        self.second.data[:, 0, 1, 1] += 1
        self.gates = torch.zeros(second, 1, 3, 3)
        self.gates[second // 2 :, 0, 2, 1] = -GATE
        self.gains = torch.where(torch.arange(second) < second // 2, 1.0, HISTORY / 2)

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        return [
            (torch.cat([self.first, torch.zeros(1, 1, 3, 3)]), torch.cat([self.first_biases, torch.ones(1)])),
            (torch.cat([self.second, self.gates], dim=1), self.second_biases),
        ]

    def forward(self, history: Tensor) -> Tensor:
        # With channels last, narrow convolutions are much faster.
        hidden = (history[..., None] * INPUT_SCALE).permute(0, 3, 1, 2)
        for weights, biases in self.layers():
            hidden = nn.functional.conv2d(hidden, weights, biases, padding=1).relu_()
        return hidden.permute(0, 2, 3, 1).mean(1) @ (self.readout * self.gains)

    def as_stored(self) -> dict[str, Any]:
        (first, first_biases), (second, second_biases) = self.layers()
        return {
            "inputScale": INPUT_SCALE,
            "first": {"weights": first[:, 0].tolist(), "biases": first_biases.tolist()},
            "second": {"weights": second.tolist(), "biases": second_biases.tolist()},
            "readout": (self.readout * self.gains).tolist(),
        }


def loss_of(scores: Tensor, next_row: Tensor) -> Tensor:
    """Both are [units, blocks]. Softplus keeps the order of the scores, so serving needs none.

    The root stops the few largest blocks, which any forecast keeps, from outweighing those near the cut.
    """
    forecast = nn.functional.softplus(scores) + 1e-6
    return -(next_row.sqrt() * (forecast / forecast.sum(1, keepdim=True)).log()).sum(1).mean()
