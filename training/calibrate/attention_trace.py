"""What the dense model's attention gives each block, on a sample's last prompt tokens and on its answer."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from training.calibrate.attention import Heads, dense
from training.calibrate.frozen_model import FrozenModel
from training.calibrate.job import Sample

BLOCK, HISTORY = 16, 32


@dataclass(frozen=True)
class Trace:
    """Query heads and units are numbered through all the global layers."""

    prompt_length: int
    # [query heads, HISTORY + steps, blocks]: each block's largest probability.
    peaks: Tensor
    # [query heads, steps, blocks]: each block's sum of probabilities.
    masses: Tensor
    unit_of_head: Tensor
    # Counted among the global layers.
    layer_of_unit: Tensor

    @property
    def steps(self) -> int:
        return self.masses.shape[1]

    def by_unit(self, values: Tensor, reduce: str = "amax") -> Tensor:
        """From [query heads, ...], none of them negative, to [units, ...]."""
        index = self.unit_of_head.view(-1, *[1] * (values.dim() - 1)).expand_as(values)
        return values.new_zeros(len(self.layer_of_unit), *values.shape[1:]).scatter_reduce(0, index, values, reduce)


def last_rows(heads: Heads, count: int) -> Tensor:
    """The probabilities of the last queries: [query heads, count, blocks, BLOCK]."""
    with torch.autocast("cpu", enabled=False):
        logits = heads.queries[:, -count:].float() * heads.scale @ heads.keys.float().mT
    logits[..., -count:] += torch.full((count, count), -torch.inf).triu(1)
    return nn.functional.pad(logits.softmax(-1), (0, -logits.shape[-1] % BLOCK)).unflatten(-1, (-1, BLOCK))


def trace_of(model: FrozenModel, sample: Sample) -> Trace:
    """Each token of the answer is a decode step."""
    peaks: list[Tensor] = []
    masses: list[Tensor] = []
    unit_of_head: list[int] = []
    layer_of_unit: list[int] = []

    def record(layer: int, _inputs: Tensor, heads: Heads) -> Tensor:
        rows, units = last_rows(heads, HISTORY + len(sample["answer"])), model.units[layer]
        unit_of_head.extend(len(layer_of_unit) + head * units // len(rows) for head in range(len(rows)))
        layer_of_unit.extend([len(peaks)] * units)
        peaks.append(rows.amax(-1))
        masses.append(rows[:, HISTORY:].sum(-1))
        return dense(heads)

    model.answer_logits(sample, record)
    numbering = torch.tensor(unit_of_head), torch.tensor(layer_of_unit)
    return Trace(len(sample["prompt"]), torch.cat(peaks), torch.cat(masses), *numbering)
