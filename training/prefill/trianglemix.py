"""From "TriangleMix: A Lossless and Efficient Attention Pattern for Long Context Prefilling"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from training.prefill.pattern import Group, Pattern, only


@dataclass(frozen=True, kw_only=True)
class TriangleMix:
    start: int
    sink: int = 8
    window: int = 512
    last: int = 128
    shallow: Pattern | None = None

    def bias(self, group: Group) -> Tensor:
        if group.layer < self.start:
            return self.shallow.bias(group) if self.shallow else torch.zeros(())
        rows, keys = group.grid()
        return only((keys < self.sink) | (rows - keys < self.window) | (rows >= group.n - self.last))
