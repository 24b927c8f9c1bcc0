"""From "BFLA: Block-Filtered Long-Context Attention Mechanism"."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from training.prefill.pattern import Dynamic, Group, block_maxima, only
from training.prefill.selection import cell_traces, covering, marks

WORD = 2**32


def mix(x: int) -> int:
    """MurmurHash3's finalizer."""
    x = (x ^ x >> 16) * 0x85EBCA6B % WORD
    x = (x ^ x >> 13) * 0xC2B2AE35 % WORD
    return x ^ x >> 16


def draw(salt: int, *numbers: int) -> float:
    x = salt
    for number in numbers:
        x = mix((x + number + 0x9E3779B9) % WORD)
    return x / WORD


@dataclass(frozen=True, kw_only=True)
class Bfla(Dynamic):
    block: int = 128
    group: int = 32
    mass: float = 0.99
    local: int = 256
    stride: int = 16
    random: float = 0
    salt: int = 0

    def scores(self, group: Group) -> Tensor:
        rows, keys = group.grid(self.block, self.block)
        per_block = self.block // self.group
        return block_maxima(cell_traces(group, self.group), per_block, per_block).masked_fill(keys > rows, -torch.inf)

    def by_mass(self, group: Group) -> Tensor:
        """As [query heads, blocks, blocks]."""
        return torch.stack(
            [
                marks([covering(weights[: own + 1], self.mass, set()) for own, weights in enumerate(head)])
                for head in self.scores(group).softmax(-1).tolist()
            ]
        )

    def select(self, group: Group) -> Tensor:
        rows, keys = group.grid(self.block, self.block)
        kept = (keys == 0) | (keys >= rows - max(1, math.ceil(self.local / self.block)))
        rules = {"mass": self.by_mass(group).any(0)}
        if self.stride:
            rules["stride"] = (131 * rows + 17 * keys + self.salt) % self.stride == 0
        if self.random:
            blocks = range(len(keys))
            draws = [[draw(self.salt, group.cache_head, row, key) < self.random for key in blocks] for row in blocks]
            rules["random"] = torch.tensor(draws)
        for rule, added in rules.items():
            group.note(rule, added[~kept])
            kept = kept | added
        return only(group.expand(kept, self.block, self.block))
