"""The data of a random predictor network, and of roughly calibrated thresholds."""

import torch
from torch import Tensor

from training.retention.model import Model
from training.sparse.sequence import Reader, Rows, SparseSequence

CHANNELS = (4, 8)
INPUT_SCALE = 12
# Prompts have sparse rows both below the first and beyond the last.
LENGTHS = [44, 72, 128, 224]
POOLED_ROWS = 20
KS = (12, 24)
FIRST_LAYER_EXTRA = 8


def rounded(values: Tensor) -> object:
    return values.double().round(decimals=4).tolist()


def predictor_network() -> dict[str, object]:
    source = torch.Generator().manual_seed(1)

    def draw(*shape: int, mean: float, spread: float) -> Tensor:
        return mean + spread * torch.randn(shape, generator=source)

    def convolution(outputs: int, inputs: int) -> dict[str, object]:
        weights = draw(outputs, inputs, 3, 3, mean=0, spread=(9 * inputs) ** -0.5)
        # Leaning on the block's own column keeps the channels alive and the forecast sensible.
        weights[..., 1] += 0.2 / inputs
        return {"weights": rounded(weights.squeeze(1)), "biases": rounded(draw(outputs, mean=0, spread=0.1))}

    first, second = CHANNELS
    return {
        "inputScale": INPUT_SCALE,
        "first": convolution(first, 1),
        "second": convolution(second, first),
        "readout": rounded(draw(second, mean=0.3, spread=0.7)),
    }


class LogitRecorder(Reader):
    def __init__(self, sequence: SparseSequence) -> None:
        super().__init__(sequence)
        self.layers: dict[int, list[Tensor]] = {}

    def see_prompt(self, rows: Rows) -> None:
        self.layers.setdefault(rows.place[0], []).append(rows.logits)


def mean_cuts(logits: Tensor, k: int) -> dict[str, object]:
    """From a dense pass's [query heads, rows, entries], each part of a table as [query heads, lengths]."""
    near = torch.tensor(LENGTHS)[:, None] + torch.arange(POOLED_ROWS) - POOLED_ROWS // 2
    ranked = logits[:, near].sort(descending=True).values
    cuts = ranked[..., k - 1 : k + 1].mean(-1)
    return {
        "pre": rounded(cuts.mean(-1)),
        "post": rounded((cuts - ranked.logsumexp(-1)).mean(-1)),
        "dropped": rounded((ranked[..., k:] - ranked[..., :1]).exp().sum(-1).mean(-1)),
    }


def thresholds(model: Model, tokens: list[int]) -> dict[str, object]:
    sequence = SparseSequence(model, tokens[: LENGTHS[-1] + POOLED_ROWS], holdout=0)
    recorder = sequence.readers["decode"] = LogitRecorder(sequence)
    sequence.finish()
    layers = range(len(model.blocks))
    tables = []
    for k in KS:
        layer_k = [k + FIRST_LAYER_EXTRA if layer == model.global_layers[0] else k for layer in layers]
        cuts = {layer: mean_cuts(torch.cat(units), layer_k[layer]) for layer, units in recorder.layers.items()}
        parts = {
            name: [cuts[layer][name] if layer in cuts else [] for layer in layers]
            for name in ("pre", "post", "dropped")
        }
        tables.append({"k": k, "layerK": layer_k, **parts})
    return {"lengths": LENGTHS, "tables": tables}
