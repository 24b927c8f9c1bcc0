"""From "CrystalCache: Cross-Domain Transfer from Cognitive Memory Crystallization to KV Cache Eviction"."""

import math
import re
from collections import Counter
from itertools import pairwise

import torch
from torch import Tensor, nn

from training.retention.decisions import best, exceeds, settled
from training.retention.sequence import Sequence

SENTENCE_END = re.compile(r"""\n|[.!?]["'”’»)\]} ]*$""")
SMALLEST_FRAGMENT = 3
BORDER = 5


def rarity(counts: Tensor) -> Tensor:
    return 1 / (1 + counts.log1p())


def impact(salience: Tensor, counts: Tensor) -> Tensor:
    return (0.5 * salience.clamp(0.1, 20) + 10 * rarity(counts)).clamp(0.1, 20)


def strongest(weights: Tensor, count: int, threshold: float) -> Tensor:
    """Each row's largest weights above the threshold, with zeros elsewhere."""
    chosen = torch.zeros_like(weights)
    for row, values in zip(chosen, weights, strict=True):
        columns = best(values, count, (values > 0.9 * threshold).nonzero().flatten().tolist())
        row[columns] = values[columns] * exceeds(values[columns], threshold)
    return chosen


def analyse(attention: Tensor, block: int) -> tuple[Tensor, Tensor]:
    """Each token's salience, and the weight of the edge that each row's token records to each column's."""
    mean = attention.mean(0)
    salience, edges = [], torch.zeros_like(mean)
    for start in range(0, len(mean), block):
        own = slice(start, start + block)
        salience.append(attention[:, own, own].sum(1).topk(3, dim=0).values.sum(0))
        rows = nn.functional.normalize(mean[own, own], dim=-1)
        edges[own, own] = strongest((rows @ rows.T).fill_diagonal_(0), 8, 0.3)
        edges[own, :start] = strongest(mean[own, :start], 4, 0.02)
    return torch.cat(salience), edges


def between(edges: Tensor, a: range, b: range) -> Tensor:
    """The weights of the edges that join two spans, in either direction."""
    first, second = slice(a.start, a.stop), slice(b.start, b.stop)
    weights = torch.cat([edges[first, second].flatten(), edges[second, first].flatten()])
    return weights[weights > 0]


def make_trunks(ends: list[bool], edges: Tensor, longest: int, events: set[str]) -> list[range]:
    cuts = sorted({0, len(ends), *(index + 1 for index, end in enumerate(ends) if end)})
    joined, *sentences = (range(*pair) for pair in pairwise(cuts))
    spans = []
    for sentence in sentences:
        weights = between(edges, joined[-BORDER:], sentence[:BORDER])
        if len(joined) + len(sentence) <= longest and len(weights) and exceeds(weights.mean(), 0.3):
            events.add("merge")
            joined = range(joined.start, sentence.stop)
        else:
            spans.append(joined)
            joined = sentence
    trunks = []
    for span in [*spans, joined]:
        parts = math.ceil(len(span) / longest)
        trunks += [span[part * len(span) // parts : (part + 1) * len(span) // parts] for part in range(parts)]
    return trunks


def link(edges: Tensor, a: range, b: range) -> float:
    weights = between(edges, a, b)
    return float(weights.mean()) * math.sqrt(len(weights) / (len(a) * len(b))) if len(weights) and a != b else 0


def centrality(degrees: Tensor) -> Tensor:
    spread = degrees.std(correction=0)
    return (5 * (degrees - degrees.mean()) / (spread if spread >= 1e-8 else 1)).sigmoid()


def normalised(trunk_impacts: Tensor) -> Tensor:
    logs = trunk_impacts.log1p()
    return (logs - logs.min()) / (logs.max() - logs.min() + 1e-8)


def dissolve(sizes: list[int], scores: Tensor, deficit: int) -> list[int]:
    """How many tokens each trunk keeps."""
    left = list(sizes)
    for visited, trunk in enumerate(scores.argsort(stable=True).tolist()):
        if deficit <= 0:
            break
        if sizes[trunk] >= deficit:
            # Only the rank of the last trunk visited matters, so it must stand clear of both its neighbours.
            for spared in (len(sizes) - visited, len(sizes) - visited - 1):
                best(scores, spared)
        left[trunk] = sizes[trunk] - deficit if sizes[trunk] - deficit >= SMALLEST_FRAGMENT else 0
        deficit -= sizes[trunk] - left[trunk]
    return left


def run(
    sequence: Sequence,
    texts: list[str],
    budget: float = 0.25,
    block: int = 1024,
    trunk: int = 32,
    sinks: int = 4,
    recent: int = 128,
    prune: float = 0.05,
) -> None:
    n, events = sequence.n, sequence.events
    sequence.compute_to(n)
    tokens, layer = sequence.tokens[:n], sequence.model.global_layers[0]
    heads = [sequence.attention[layer, index] for index in range(sequence.model.blocks[layer].units)]
    salience, edges = analyse(torch.cat(heads), block)
    counts = Counter(tokens)
    impacts = impact(salience, torch.tensor([counts[token] for token in tokens]).double())
    trunks = make_trunks([bool(SENTENCE_END.search(texts[token])) for token in tokens], edges, trunk, events)
    links = torch.tensor([[link(edges, a, b) for b in trunks] for a in trunks]).double()
    degrees = (links * exceeds(links, prune)).sum(1)

    exposed = [index for index, span in enumerate(trunks) if span.start >= sinks and span.stop <= n - recent]
    spans = [trunks[index] for index in exposed]
    peaks = torch.stack([impacts[list(span)].topk(min(3, len(span))).values.mean() for span in spans])
    scores = torch.maximum(centrality(degrees)[exposed], normalised(peaks))
    goal = max(sinks + recent, math.ceil(settled(budget * n))) if budget < 1 else int(budget)
    sizes = [len(span) for span in spans]
    left = dissolve(sizes, scores, n - goal)
    kept = set(range(n))
    for span, count in zip(spans, left, strict=True):
        kept -= set(span) - set(best(impacts, count, span, exact_ties=True))

    if any(0 < count < size for count, size in zip(left, sizes, strict=True)):
        events.add("partial trunk")
    if len(kept) < goal:
        events.add("overshoot")
    if left != dissolve(sizes, normalised(peaks), n - goal):
        events.add("centrality decides")
    if block < n and edges[block:, :block].any():
        events.add("edge across blocks")
    for _, unit in sequence.units():
        unit.keep(list(kept))
    sequence.finish()
