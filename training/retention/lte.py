"""LTE's eviction for a frozen model, from "Alleviating Forgetfulness of Linear Attention by Hybrid Sparse Attention and
Contextualized Learnable Token Eviction"."""

from collections.abc import Callable

import torch
from torch import Tensor

from training.model.evicting import drop_times
from training.retention.decisions import best, entries_of, exceeds
from training.retention.sequence import Sequence


def visible(scores: Tensor, query: int, sinks: int, window: int, capacity: int) -> list[int]:
    """The earlier tokens that a query reads, found by letting them leave the window one at a time."""
    times = drop_times(scores.tolist(), query + 1, sinks, window, capacity)
    return [token for token in range(query) if times[token] > query]


def run(
    sequence: Sequence,
    scorers: dict[int, list[Callable[[Tensor], Tensor]]],
    budget: float = 768,
    sinks: int = 4,
    window: int | None = None,
    threshold: float = 0.5,
    chunk: int = 256,
    interval: int = 64,
) -> None:
    entries = entries_of(budget, len(sequence.tokens))
    window = window or min(256, entries // 2)
    store = entries - window - sinks
    # Every token as it was before RoPE, evicted or not.
    inputs: dict[int, list[Tensor]] = {layer: [] for layer in scorers}
    for stop in range(entries, len(sequence.tokens) - 1):
        if stop != sequence.n and stop % (chunk if stop < sequence.n else interval):
            continue
        sequence.compute_to(stop)
        for layer, parts in inputs.items():
            parts.append(sequence.model.blocks[layer].entries(sequence.inputs[layer]))
        for (layer, index), unit in sequence.units():
            own = scorers[layer][index](torch.cat(inputs[layer])[:, index])
            left = own[sinks : stop - window + 1]
            passed = left[exceeds(left, threshold)]
            sequence.events.add("full store" if len(passed) > store else "free slots")
            # Only to raise a close call at the cap.
            best(passed.logit(), store)
            # This moves the threshold to 0.5, and keeps the order.
            kept = visible((1 + own - threshold) / 2, stop, sinks, window, sinks + store)
            unit.keep(torch.isin(unit.origins, torch.tensor(kept)).nonzero().flatten().tolist())
            assert unit.origins.tolist() == kept and len(unit) < entries
    sequence.finish()
