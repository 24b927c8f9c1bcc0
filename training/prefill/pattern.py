"""A method is a bias on every logit of the prompt: 0 to read a key, ln c to read it as c keys, -inf to skip it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from training.sparse.sequence import Reader, Rows, SparseSequence


@dataclass(frozen=True)
class Group:
    """One cache head and its query heads, over the whole prompt."""

    # [query heads, rows, columns] and [rows, columns]
    queries: Tensor
    keys: Tensor
    scale: float
    # The prompt's length. When nothing is generated its last token has no row.
    n: int
    layer: int = 0
    cache_head: int = 0
    # Each rule's yes-or-no decisions, so that a case can insist on both.
    decisions: defaultdict[str, list[bool]] = field(default_factory=lambda: defaultdict(list))

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def heads(self) -> range:
        """Their numbers in the whole model."""
        return range(self.cache_head * len(self.queries), (self.cache_head + 1) * len(self.queries))

    def grid(self, row_block: int = 1, key_block: int = 1) -> tuple[Tensor, Tensor]:
        """The numbers of the blocks of rows, as a column, and of the blocks of keys."""
        return torch.arange(-(-len(self) // row_block))[:, None], torch.arange(-(-len(self) // key_block))

    def logits(self) -> Tensor:
        rows, keys = self.grid()
        return (self.scale * self.queries @ self.keys.T).masked_fill(keys > rows, -torch.inf)

    def expand(self, blocks: Tensor, row_block: int, key_block: int) -> Tensor:
        """From a value for each pair of blocks, one for each row and key."""
        rows, keys = self.grid()
        return blocks[..., rows // row_block, keys // key_block]

    def note(self, rule: str, marks: Tensor) -> None:
        self.decisions[rule] += marks.flatten().tolist()


class Pattern(Protocol):
    def bias(self, group: Group) -> Tensor:
        """Broadcasts to [query heads, rows, keys]. The causal mask comes on top."""


def only(kept: Tensor) -> Tensor:
    return kept.double().log()


def in_blocks(values: Tensor, size: int, dim: int = -1, fill: float = 0) -> Tensor:
    """Splits a dimension into [blocks, size], filling up the last block."""
    shape = list(values.shape)
    shape[dim] = -shape[dim] % size
    return torch.cat([values, values.new_full(shape, fill)], dim).unflatten(dim, (-1, size))


def block_maxima(values: Tensor, rows: int, keys: int) -> Tensor:
    by_keys = in_blocks(values, keys, fill=-torch.inf).amax(-1)
    return in_blocks(by_keys, rows, dim=-2, fill=-torch.inf).amax(-2)


@dataclass(frozen=True, kw_only=True)
class Dynamic:
    """A method that looks at the prompt to decide for each block of rows."""

    block: int
    dense_below: int = 1024
    last: int = 0

    def select(self, group: Group) -> Tensor:
        raise NotImplementedError

    def bias(self, group: Group) -> Tensor:
        if group.n < self.dense_below:
            return torch.zeros(())
        rows, _ = group.grid()
        block_ends = ((rows // self.block + 1) * self.block).clamp(max=group.n)
        return torch.where(block_ends > group.n - self.last, 0, self.select(group))


class PatternReader(Reader):
    def __init__(self, sequence: SparseSequence, pattern: Pattern) -> None:
        super().__init__(sequence)
        self.pattern = pattern
        self.decisions: defaultdict[str, list[bool]] = defaultdict(list)

    def groups(self, rows: Rows) -> Iterator[Group]:
        layer, index = rows.place
        block = self.sequence.model.blocks[layer]
        absorptions, per_unit = block.absorption.chunk(block.units)[index], block.cache_heads // block.units
        for place, heads in enumerate(torch.arange(len(rows.queries)).chunk(per_unit)):
            own_columns = absorptions[heads[0]].any(0)
            absorption = absorptions[heads][..., own_columns]
            latent = not absorption[0].equal(torch.eye(absorption.shape[1], dtype=torch.float64))
            keys = rows.unit.key_columns[:, own_columns] if latent else rows.unit.keys[:, heads[0]]
            queries, cache_head = rows.queries[heads] @ absorption, index * per_unit + place
            group = Group(queries, keys, block.scale, self.sequence.n, layer, cache_head, self.decisions)
            # A latent's key bias adds the same to all of a row's logits.
            assert (group.logits().softmax(-1) - rows.logits[heads].softmax(-1)).abs().max() < 1e-4
            yield group

    def read(self, rows: Rows) -> tuple[Tensor, int]:
        count = len(rows.unit)
        assert rows.queries.shape[1] == count, "the prompt must come in one piece"
        biases = [self.pattern.bias(group).expand(len(group.queries), count, count) for group in self.groups(rows)]
        logits = rows.logits + torch.cat(biases)
        assert logits.diagonal(dim1=1, dim2=2).isfinite().all()
        return logits.softmax(-1) @ rows.values, int(logits.isfinite().sum())
