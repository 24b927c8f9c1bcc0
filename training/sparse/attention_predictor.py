"""From "AttentionPredictor: Temporal Pattern Matters for Efficient LLM Inference"."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from training.retention.decisions import best, entries_of
from training.sparse.sequence import BLOCK, Place, Reader, Rows, SparseSequence, entries_in, softmax_over

# From the candidates' history, [rows, blocks] with the oldest row first, a score for each block.
Forecast = Callable[[Tensor], Tensor]
UNTRAINED: dict[str, Forecast] = {"average": lambda history: history.mean(0), "last": lambda history: history[-1]}


def network(artifact: dict[str, Any]) -> Forecast:
    layers = [
        [torch.tensor(artifact[layer][part], dtype=torch.float64) for part in ("weights", "biases")]
        for layer in ("first", "second")
    ]
    readout = torch.tensor(artifact["readout"], dtype=torch.float64)

    def forecast(history: Tensor) -> Tensor:
        x = history[None] * artifact["inputScale"]
        for weights, biases in layers:
            x = nn.functional.conv2d(x, weights.reshape(len(biases), -1, 3, 3), biases, padding=1).relu()
        return readout @ x.mean(1)

    return forecast


def pool(probabilities: Tensor, size: int = BLOCK) -> Tensor:
    """From [query heads, rows, entries], the maximum over heads and over each block: [rows, blocks]."""
    padded = nn.functional.pad(probabilities.amax(0), (0, -probabilities.shape[-1] % size))
    return padded.unflatten(-1, (-1, size)).amax(-1)


def next_blocks(history: Tensor, forecast: Forecast, sinks: int, local: int, count: int) -> list[int]:
    """They end with the block that the next entry may open."""
    blocks = history.shape[1]
    if blocks - local - sinks <= count:
        return list(range(blocks + 1))
    scores = forecast(history[:, sinks : blocks - local])
    chosen = best(scores, count, exact_ties=forecast is UNTRAINED["last"])
    return [*range(sinks), *(sinks + column for column in chosen), *range(blocks - local, blocks + 1)]


class AttentionPredictor(Reader):
    def __init__(
        self,
        sequence: SparseSequence,
        artifact: dict[str, Any],
        sketch: str,
        budget: float = 0.25,
        sinks: int = 16,
        local: int = 64,
        history: int = 32,
        period: int = 5,
        predictor: str = "cnn",
        dense_layers: int = 0,
    ) -> None:
        assert sketch == "float32", "only the exact sketch has a reference"
        super().__init__(sequence)
        self.sinks, self.local = math.ceil(sinks / BLOCK), math.ceil(local / BLOCK)
        self.count = max(1, entries_of(budget, sequence.n) // BLOCK - self.sinks - self.local)
        self.depth, self.period, self.dense_layers = history, period, dense_layers
        self.forecast = network(artifact) if predictor == "cnn" else UNTRAINED[predictor]
        self.histories: dict[Place, Tensor] = {}

    def remember(self, place: Place, probabilities: Tensor) -> None:
        rows = pool(probabilities)
        older = self.histories.get(place, rows.new_zeros(self.depth, 0))
        widened = nn.functional.pad(older, (0, rows.shape[1] - older.shape[1]))
        self.histories[place] = torch.cat([widened, rows])[-self.depth :]

    def see_prompt(self, rows: Rows) -> None:
        self.remember(rows.place, rows.logits[:, -self.depth :].softmax(-1))

    def read(self, rows: Rows) -> tuple[Tensor, int]:
        layer = self.sequence.model.global_layers.index(rows.place[0])
        if layer < self.dense_layers:
            return super().read(rows)
        blocks = next_blocks(self.histories[rows.place], self.forecast, self.sinks, self.local, self.count)
        kept = entries_in(blocks, len(rows.unit))
        weights = softmax_over(rows.logits, kept)
        step = self.sequence.computed - self.sequence.n + 1
        self.remember(rows.place, weights if (step + layer) % self.period else rows.logits.softmax(-1))
        return weights @ rows.values, len(weights) * int(kept.sum())
