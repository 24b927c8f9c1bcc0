"""A teacher-forced prompt whose holdout is decoded token by token, with a policy choosing what each phase reads."""

from collections import Counter
from dataclasses import dataclass

import torch
from torch import Tensor

from training.retention.model import Model
from training.retention.sequence import Sequence, Unit

BLOCK = 8
Place = tuple[int, int]


@dataclass(frozen=True)
class Rows:
    """Some queries of one unit, whose own entries are already cached."""

    # The layer, and the unit's index there.
    place: Place
    unit: Unit
    # [query heads, rows, width]
    queries: Tensor
    # [query heads, rows, entries], with -inf where a row may not look.
    logits: Tensor

    @property
    def values(self) -> Tensor:
        return self.unit.values.transpose(0, 1)


def softmax_over(logits: Tensor, kept: Tensor) -> Tensor:
    return logits.masked_fill(~kept, -torch.inf).softmax(-1)


def entries_in(blocks: list[int], length: int, size: int = BLOCK) -> Tensor:
    return torch.isin(torch.arange(length) // size, torch.tensor(blocks))


class Reader:
    """Dense attention. A policy overrides what it changes."""

    def __init__(self, sequence: "SparseSequence") -> None:
        self.sequence = sequence

    def see_prompt(self, rows: Rows) -> None:
        pass

    def before_step(self) -> None:
        pass

    def read(self, rows: Rows) -> tuple[Tensor, int]:
        """The heads' outputs, and how many entries they attended to in all."""
        return rows.logits.softmax(-1) @ rows.values, int(rows.logits.isfinite().sum())


class SparseSequence(Sequence):
    def __init__(self, model: Model, tokens: list[int], holdout: int) -> None:
        super().__init__(model, tokens, holdout)
        self.dense = Reader(self)
        self.readers = dict.fromkeys(("prefill", "decode", "rectify"), self.dense)
        self.phase = "prefill"
        self.reads: Counter[str] = Counter()

    def attend(self, place: Place, queries: Tensor, origins: Tensor) -> Tensor:
        rows = Rows(place, self.cache[place], queries, self.logits(place, queries, origins))
        windowed = self.model.blocks[place[0]].window
        if self.phase == "prefill" and not windowed:
            # Retention policies score with these.
            self.attention[place] = rows.logits.softmax(-1)
            self.readers["decode"].see_prompt(rows)
        outputs, reads = (self.dense if windowed else self.readers[self.phase]).read(rows)
        self.reads[self.phase] += reads
        return outputs

    def rectify(self, count: int) -> None:
        """Computes the newest entries again, densely. What they first predicted stands."""
        end, logprobs = self.computed, dict(self.logprobs)
        for unit in self.cache.values():
            unit.keep(list(range(len(unit) - count)))
        self.computed, self.phase = end - count, "rectify"
        self.compute_to(end)
        self.logprobs, self.phase = logprobs, "decode"

    def finish(self) -> None:
        end = len(self.tokens) - 1
        self.compute_to(min(self.n, end))
        self.phase = "decode"
        while self.computed < end:
            self.readers["decode"].before_step()
            self.compute_to(self.computed + 1)
