"""From "H2O: Heavy-Hitter Oracle for Efficient Generative Inference of Large Language Models"."""

import math

from training.retention.decisions import entries_of, newest_and_best, settled
from training.retention.sequence import Sequence


def run(sequence: Sequence, budget: float = 0.25, recent: float = 0.5, interval: int = 32) -> None:
    for stop in sequence.stops(interval):
        count = entries_of(budget, stop)
        for place, unit in sequence.units():
            unit.scores = unit.scores + sequence.attention[place].sum((0, 1))
            unit.keep(newest_and_best(unit.scores, count, math.ceil(settled(recent * count))))
    sequence.finish()
