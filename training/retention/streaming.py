"""From "Efficient Streaming Language Models with Attention Sinks"."""

from training.retention.decisions import entries_of
from training.retention.sequence import Sequence


def run(sequence: Sequence, budget: float = 0.25, sinks: int = 4, interval: int = 64) -> None:
    for stop in sequence.stops(interval):
        newest = entries_of(budget, stop) - sinks
        for _, unit in sequence.units():
            unit.keep([entry for entry in range(len(unit)) if entry < sinks or entry >= len(unit) - newest])
    sequence.finish()
