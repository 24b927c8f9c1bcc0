"""How much the loss on an answer depends on each unit's attention at each distance."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from training.calibrate.attention import Heads, dense
from training.calibrate.frozen_model import FrozenModel
from training.calibrate.job import Sample

EPSILON = 1e-6
# Keeps a profile defined for a model that answers nothing.
LEAST_WEIGHT = 1e-3


def influence(probabilities: Tensor, gradients: Tensor, epsilon: float = EPSILON) -> Tensor:
    """The first-order change in the loss from hiding each cell and renormalising its row."""
    centred = gradients - torch.linalg.vecdot(probabilities, gradients)[..., None]
    return centred.mul_(probabilities).div_((probabilities - 1).sub_(epsilon))


def by_distance(heads: Heads, output_gradients: Tensor, block: int) -> Tensor:
    """[query heads, distance in blocks]: the absolute influences, but for those of the first block's keys."""
    queries, keys, values = heads.queries.float() * heads.scale, heads.keys.float(), heads.values.float()
    tokens = queries.shape[1]
    histogram = torch.zeros(len(queries), math.ceil(tokens / block))
    future = torch.full((block, block), -math.inf).triu(1)
    for start in range(block, tokens, block):
        end = min(start + block, tokens)
        logits = queries[:, start:end] @ keys[:, :end].mT
        logits[..., start:] += future[: end - start, : end - start]
        cells = influence(logits.softmax(-1), output_gradients[:, start:end].float() @ values[:, :end].mT)
        columns = nn.functional.pad(cells.abs_().sum(1), (0, -end % block))
        histogram[:, : start // block] += columns.unflatten(1, (-1, block)).sum(2)[:, 1:].flip(1)
    return histogram


def profile(model: FrozenModel, sample: Sample, block: int) -> Tensor:
    """[the units of all global layers, distance in blocks], weighted for adding to other samples' profiles."""
    histograms: dict[int, Tensor] = {}

    def measure(layer: int, heads: Heads, gradients: Tensor) -> None:
        histograms[layer] = by_distance(heads, gradients, block).unflatten(0, (model.units[layer], -1)).sum(1)

    def attend(layer: int, _inputs: Tensor, heads: Heads) -> Tensor:
        # The weights are frozen, so the graph starts at the first global layer's output.
        outputs = dense(heads).requires_grad_()
        outputs.register_hook(partial(measure, layer, heads))
        return outputs

    answer = torch.tensor(sample["answer"])
    logits = model.answer_logits(sample, attend)
    nn.functional.cross_entropy(logits, answer).backward()
    whole = torch.cat([histograms[layer] for layer in model.units]).double()
    # Wrong answers have by far the largest gradients, and say the least about what reads the distant text.
    accuracy = float((logits.argmax(-1) == answer).float().mean())
    return whole / whole.sum().clamp(min=1e-300) * max(accuracy**2, LEAST_WEIGHT)
