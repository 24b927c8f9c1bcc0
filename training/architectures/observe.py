"""What a model's layers read and choose over one sequence."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import TypeVar

import torch
from torch import Tensor, nn

from training.model.attention import within_window
from training.model.evicting import THRESHOLD, EvictingAttention
from training.model.native_sparse import NativeSparseAttention
from training.model.thresholded import ThresholdedAttention
from training.retention.decisions import CloseCall

Kind = TypeVar("Kind", bound=nn.Module)

# Reordered float32 sums move a cosine or a score by about 1e-6.
COSINE_MARGIN = 2e-5
RETENTION_MARGIN = 5e-5
BLOCK_MARGIN, BLOCK_MARGIN_SHARE = 1e-5, 3e-4


def inputs_of(kind: type[Kind], model: nn.Module, tokens: list[int]) -> list[tuple[Kind, Tensor]]:
    """Each attention layer of one kind, with its input."""
    seen: list[tuple[Kind, Tensor]] = []
    layers = [module for module in model.modules() if isinstance(module, kind)]
    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(lambda module, given: seen.append((module, given[0]))))
        if layers:
            model(torch.tensor([tokens]))
    return seen


def retention_scores(layer: EvictingAttention, x: Tensor) -> Tensor:
    """[cache heads, tokens]: the scores of the tokens that leave the window, in that order, but for the sinks."""
    return layer.scorer(*layer.project(x))[0, :, layer.sinks : max(0, x.shape[1] - layer.window)]


def evicting_reads(layer: EvictingAttention, x: Tensor) -> Tensor:
    return layer.per_query_head(layer.visible(layer.scorer(*layer.project(x)), x.shape[1])).sum((0, 1, 3))


def native_sparse_reads(layer: NativeSparseAttention, x: Tensor) -> Tensor:
    """An entry counts once for each branch that reads it."""
    length = x.shape[1]
    probabilities, _ = layer.compressed_branch(x, layer.queries(x))
    selected = layer.per_query_head(layer.selected_tokens(probabilities)).sum((0, 1, 3))
    fixed = layer.visible_entries(length).sum(1) + within_window(length, layer.window).sum(1)
    return selected + layer.query_heads * fixed


def skipped_values(layer: ThresholdedAttention, x: Tensor) -> Tensor:
    survives = (torch.stack(layer.excesses(x)) > 0).any(0)
    needed = survives.unflatten(1, (layer.cache_heads, -1)).any(2)
    return (~needed).tril().sum((0, 1, 3))


def counts(model: nn.Module, tokens: list[int]) -> dict[str, list[int]]:
    """By position, summed over the layers that have such a count."""
    by_layer = {
        "skipped_values": [skipped_values(*seen) for seen in inputs_of(ThresholdedAttention, model, tokens)],
        "reads": [evicting_reads(*seen) for seen in inputs_of(EvictingAttention, model, tokens)]
        + [native_sparse_reads(*seen) for seen in inputs_of(NativeSparseAttention, model, tokens)],
    }
    return {name: torch.stack(layers).sum(0).tolist() for name, layers in by_layer.items() if layers}


def retention_gaps(scores: Tensor, slots: int) -> Iterator[float]:
    """How far each decision was from another: at the threshold, and between the entry dropped and the next lowest."""
    store: list[float] = []
    for score in scores.tolist():
        yield abs(score - THRESHOLD)
        if score > THRESHOLD:
            store = sorted([*store, score])
            if len(store) > slots:
                dropped, *store = store
                yield from (kept - dropped for kept in store[:1])


def require_clear_choices(model: nn.Module, tokens: list[int]) -> None:
    """Raises CloseCall if another implementation's rounding could select or retain otherwise."""
    for layer, x in inputs_of(EvictingAttention, model, tokens):
        for scores in retention_scores(layer, x):
            if any(gap < RETENTION_MARGIN for gap in retention_gaps(scores, layer.capacity - layer.sinks)):
                raise CloseCall("a retention score is near the threshold or the store's minimum")
    for sparse, x in inputs_of(NativeSparseAttention, model, tokens):
        probabilities, _ = sparse.compressed_branch(x, sparse.queries(x))
        ranked = sparse.priorities(sparse.block_scores(probabilities)).sort(descending=True).values
        taken, left = ranked[..., sparse.selected_blocks - 1, None], ranked[..., sparse.selected_blocks :]
        if (taken - left < BLOCK_MARGIN + BLOCK_MARGIN_SHARE * left).any():
            raise CloseCall("a selected block nearly ties with one left out")


def require_clear_survivors(model: nn.Module, tokens: list[int]) -> None:
    """Only the counts need this, since a weight is continuous at the threshold."""
    for layer, x in inputs_of(ThresholdedAttention, model, tokens):
        if torch.stack(layer.excesses(x)).abs().min() < COSINE_MARGIN:
            raise CloseCall("a cosine is near its threshold")
