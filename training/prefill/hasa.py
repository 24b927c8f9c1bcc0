"""The diagonal form from "Hierarchy-Aided Sparse Attention for Fast LLMs Prefilling Inference"."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from training.prefill.pattern import Group, only


@dataclass(frozen=True, kw_only=True)
class Hasa:
    mode: Literal["diagonal"] = "diagonal"
    segment: int = 512
    tail: int = 128
    sink: int = 4

    def bias(self, group: Group) -> Tensor:
        rows, keys = group.grid()
        tail_start = max(0, group.n - self.tail) // self.segment * self.segment
        return only((keys < self.sink) | (rows // self.segment == keys // self.segment) | (rows >= tail_start))
