"""A teacher-forced prompt, computed piece by piece over a cache that policies may edit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from training.retention.model import Model, rotate


@dataclass
class Unit:
    """The entries of the cache heads that keep the same tokens. Every field has a row for each entry."""

    # [entries, the unit's query heads, width]
    keys: Tensor
    values: Tensor
    key_columns: Tensor
    # The entry's index in the prompt.
    origins: Tensor
    # How many tokens the entry stands for.
    degrees: Tensor
    # For the policy's own use.
    scores: Tensor

    def __len__(self) -> int:
        return len(self.origins)

    def keep(self, entries: list[int]) -> None:
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name)[sorted(entries)])

    def extend(self, other: "Unit") -> None:
        for field in fields(self):
            setattr(self, field.name, torch.cat([getattr(self, field.name), getattr(other, field.name)]))


class Sequence:
    def __init__(self, model: Model, tokens: list[int], holdout: int) -> None:
        self.model, self.tokens = model, tokens
        # The tokens that come before the holdout.
        self.n = len(tokens) - holdout
        self.computed = 0
        # How far the global layers' positions lag behind the tokens' indices.
        self.lag = 0
        # From a layer, a unit, and the origins of queries (a column) and keys (a row): which keys may be read.
        self.mask: Callable[[int, int, Tensor, Tensor], Tensor] | None = None
        self.cache: dict[tuple[int, int], Unit] = {}
        # The last piece's probabilities, as [query heads, rows, entries], and each layer's input to attention.
        self.attention: dict[tuple[int, int], Tensor] = {}
        self.inputs: dict[int, Tensor] = {}
        # By the index of the predicted token.
        self.logprobs: dict[int, float] = {}
        # The rarer branches that the policy took, so that a case can insist on them.
        self.events: set[str] = set()

    def units(self) -> list[tuple[tuple[int, int], Unit]]:
        """Those that policies act on, each with its layer and its index there."""
        return [(place, unit) for place, unit in self.cache.items() if place[0] in self.model.global_layers]

    def stops(self, interval: int) -> Iterator[int]:
        for stop in range(self.n, len(self.tokens) - 1, interval):
            self.compute_to(stop)
            yield stop

    def compute_to(self, end: int) -> None:
        if end == self.computed:
            return
        origins = torch.arange(self.computed, end)
        stream = self.model.embed(torch.tensor(self.tokens)[origins])
        for layer, block in enumerate(self.model.blocks):
            x = self.inputs[layer] = block.norm(stream)
            positions = origins if block.window else origins - self.lag
            queries, keys, values = block.project(x)
            queries, keys = (rotate(part, positions, block.frequencies) for part in (queries, keys))
            columns = block.key_columns(x, keys)
            mixed = []
            for index, heads in enumerate(torch.arange(len(queries)).chunk(block.units)):
                ones = torch.ones(len(origins), dtype=torch.float64)
                entries = (keys[heads].transpose(0, 1), values[heads].transpose(0, 1), columns[index])
                self.append((layer, index), Unit(*entries, origins, degrees=ones, scores=0 * ones))
                mixed.append(self.attend((layer, index), queries[heads], origins))
            stream = block.finish(stream, torch.cat(mixed).transpose(0, 1).flatten(1))
        for row, logprobs in enumerate(self.model.logits(stream).log_softmax(-1), start=self.computed):
            if row + 1 < len(self.tokens):
                self.logprobs[row + 1] = float(logprobs[self.tokens[row + 1]])
        self.computed = end

    def append(self, place: tuple[int, int], entries: Unit) -> None:
        if place in self.cache:
            self.cache[place].extend(entries)
        else:
            self.cache[place] = entries

    def logits(self, place: tuple[int, int], queries: Tensor, origins: Tensor) -> Tensor:
        """As [query heads, rows, entries], with -inf where a row may not look."""
        block, unit, rows = self.model.blocks[place[0]], self.cache[place], origins[:, None]
        visible = unit.origins <= rows
        if block.window:
            visible &= unit.origins > rows - block.window
        elif self.mask:
            visible &= self.mask(*place, rows, unit.origins)
        logits = queries @ unit.keys.permute(1, 2, 0) * block.scale + unit.degrees.log()
        return logits.masked_fill(~visible, -torch.inf)

    def attend(self, place: tuple[int, int], queries: Tensor, origins: Tensor) -> Tensor:
        self.attention[place] = self.logits(place, queries, origins).softmax(-1)
        return self.attention[place] @ self.cache[place].values.transpose(0, 1)

    def finish(self) -> None:
        """The last token predicts nothing, so it is never computed."""
        self.compute_to(len(self.tokens) - 1)

    def holdout_logprobs(self) -> list[float]:
        return [self.logprobs[index] for index in range(self.n + 1, len(self.tokens))]

    def kept(self) -> list[list[list[int]]]:
        layers: list[list[list[int]]] = [[] for _ in self.model.blocks]
        for (layer, _), unit in self.units():
            layers[layer].append(unit.origins.tolist())
        return layers
