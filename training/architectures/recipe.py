"""One recipe for every model: recall among a few pairs, then among more, and then across ever more text."""

import math
from contextlib import ExitStack

import torch
from torch import Tensor, nn
from tqdm import trange

from training.architectures.muon import Muon
from training.architectures.retention_penalty import RetentionPenalty
from training.architectures.task import FILLERS, PAIRS, Batch, DistantRecallTask
from training.model.decoder import Decoder
from training.model.evicting import EvictingAttention
from training.model.native_sparse import NativeSparseAttention
from training.recall.train import MATRIX_RATE, OTHER_RATE, TOKENS_PER_STEP, descend, make_schedules

STEPS = 1300
# Further steps at the start, for the models that are slower to find recall.
HEAD_STARTS = {"gpt2": 350, "nsa": 100}
FIRST_PAIRS = 4
# The parts of the run over which each grows.
PAIRS_GROW, FILLER_GROWS = (0.2, 0.3), (0.25, 0.55)
# A binding that LTE has dropped gets a gradient only from a question whose window holds it.
NEAR_SHARE = 0.2
# At the common rate a scorer drops everything before its penalty can ease, and noise drowns GPT-2's positions.
SLOW_PARTS, SLOW_RATE = (".scorer.", ".wpe."), 3e-4
# NSA's choice of blocks learns only through the compressed branch, which is shut if the selected one always suffices.
SELECTION_DROPOUT = 0.25
# Keeps the gradient of the few answers from being lost in that of the text.
TEXT_WEIGHT = 0.3
# An answer that is this wrong was probably evicted. Its gradient would lower the scores of the bindings that are left.
LOST_ANSWER_LOSS = 1.5


def make_optimizers(model: nn.Module) -> list[torch.optim.Optimizer]:
    """Muon takes the layers' wide matrices. Gates, mixes and taps are too thin for it."""
    slow = {name: value for name, value in model.named_parameters() if any(part in name for part in SLOW_PARTS)}
    rest = {name: value for name, value in model.named_parameters() if name not in slow}
    matrices = {
        name: value
        for name, value in rest.items()
        if (".layers." in name or ".h." in name) and name.endswith(".weight") and value.ndim == 2
        if min(value.shape) >= 16
    }
    others = [value for name, value in rest.items() if name not in matrices]
    groups = [{"params": others}, {"params": list(slow.values()), "lr": SLOW_RATE}]
    return [
        Muon(list(matrices.values()), MATRIX_RATE),
        torch.optim.AdamW(groups, OTHER_RATE, betas=(0.9, 0.98), weight_decay=0),
    ]


def grown(progress: float, span: tuple[float, float]) -> float:
    return min(max((progress - span[0]) / (span[1] - span[0]), 0), 1)


def batch_at(progress: float, task: DistantRecallTask) -> Batch:
    pairs = FIRST_PAIRS + round(grown(progress, PAIRS_GROW) * (PAIRS - FIRST_PAIRS))
    filler = round(grown(progress, FILLER_GROWS) * int(task.pick(FILLERS)))
    return task.draw(TOKENS_PER_STEP // (4 * pairs + filler), pairs, pairs, filler, NEAR_SHARE)


def training_logits(model: nn.Module, tokens: Tensor) -> Tensor:
    if isinstance(model, Decoder):
        return model(tokens)
    # Short sequences start anywhere, so that every learned position takes part from the first step.
    count, length = tokens.shape
    starts = torch.randint(FILLERS.stop + 4 * PAIRS - length, (count, 1)) if length < FILLERS.start else 0
    return model(tokens, position_ids=starts + torch.arange(length).expand(count, -1), use_cache=False).logits


def mean_where(losses: Tensor, chosen: Tensor) -> Tensor:
    return (losses * chosen).sum() / chosen.sum().clamp(min=1)


def drop_selection(_module: nn.Module, _inputs: object, gate_logits: Tensor) -> Tensor:
    """Shuts NSA's selected branch in some of the sequences."""
    dropped = torch.rand(len(gate_logits), 1, 1) < SELECTION_DROPOUT
    return gate_logits.masked_fill(dropped & (torch.arange(gate_logits.shape[-1]) % 3 == 1), -math.inf)


def train(model: nn.Module, task: DistantRecallTask, name: str) -> None:
    head_start = HEAD_STARTS.get(name, 0)
    schedules = make_schedules(make_optimizers(model), head_start + STEPS)
    penalties: list[Tensor] = []
    with ExitStack() as hooks:
        for layer in model.modules():
            if isinstance(layer, EvictingAttention):
                hooks.enter_context(RetentionPenalty(layer.cache_heads, layer.capacity).watch(layer.scorer, penalties))
            elif isinstance(layer, NativeSparseAttention):
                hooks.enter_context(layer.gate_proj.register_forward_hook(drop_selection))
        progress = trange(-head_start, STEPS, desc=name, mininterval=5)
        for step in progress:
            batch = batch_at(step / STEPS, task)
            logits = training_logits(model, batch.tokens)[:, :-1]
            losses = nn.functional.cross_entropy(logits.flatten(0, 1), batch.tokens[:, 1:].flatten(), reduction="none")
            text = mean_where(losses, batch.is_text[:, 1:].flatten())
            if penalties and batch.is_text.any():
                losses = losses.clamp(max=LOST_ANSWER_LOSS)
            recall = mean_where(losses, batch.is_answer[:, 1:].flatten())
            descend(model, recall + TEXT_WEIGHT * text + sum(penalties), schedules)
            penalties.clear()
            progress.set_postfix(recall=f"{recall.item():.3f}", text=f"{text.item():.3f}", refresh=False)
