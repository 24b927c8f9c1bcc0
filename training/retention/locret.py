"""From "Locret: Enhancing Eviction in Long-Context LLM Inference with Trained Retaining Heads"."""

import math

import torch
from torch import Tensor

from training.retention.decisions import entries_of, newest_and_best, settled
from training.retention.model import rotate
from training.retention.sequence import Sequence


def survivors(scores: Tensor, count: int, stabilizers: int, last: bool) -> list[int]:
    # In the first layer a score depends on the token alone, so repeated tokens tie.
    return newest_and_best(scores, count, 0 if last else stabilizers, exact_ties=True)


def run(
    sequence: Sequence,
    heads: dict[int, tuple[Tensor, Tensor]],
    budget: float = 0.25,
    chunk: int = 512,
    tail: int = 64,
    stabilizers: float = 0.25,
    positions: str = "renumbered",
) -> None:
    model, end = sequence.model, sequence.n - tail
    count = entries_of(budget, sequence.n) - tail
    protected = math.floor(settled(stabilizers * count))
    assert protected < count
    for start in range(0, end, chunk):
        sequence.compute_to(min(start + chunk, end))
        for (layer, index), unit in sequence.units():
            first, second = heads[layer]
            scores = model.activation(sequence.inputs[layer] @ first.T) @ second[index]
            unit.scores[-len(scores) :] = scores
            kept = survivors(unit.scores, count, protected, last=sequence.computed == end)
            unit.keep(kept)
            if positions == "renumbered":
                frequencies = model.blocks[layer].frequencies
                own = frequencies[index, None] if len(frequencies) > 1 else frequencies
                turns = torch.arange(len(kept)) - torch.tensor(kept)
                unit.keys = rotate(unit.keys.transpose(0, 1), turns, own).transpose(0, 1)
                sequence.lag = sequence.computed - len(kept)
    sequence.finish()
