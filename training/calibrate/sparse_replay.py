"""Replays a trace under AttentionPredictor: each step's choice decides the row that later choices see."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from training.calibrate.attention_trace import BLOCK, HISTORY, Trace

# From the candidates' history, [units, HISTORY, blocks] with the oldest row first, to scores: [units, blocks].
Forecast = Callable[[Tensor], Tensor]

SINK_BLOCKS, LOCAL_BLOCKS, PERIOD = 1, 4, 5
CHOSEN_BLOCKS = 512 // BLOCK - SINK_BLOCKS - LOCAL_BLOCKS


def average(history: Tensor) -> Tensor:
    return history.mean(1)


def last(history: Tensor) -> Tensor:
    return history[:, -1]


def candidates_at(prompt_length: int, step: int) -> slice:
    """Steps count from 0."""
    return slice(SINK_BLOCKS, math.ceil((prompt_length + step) / BLOCK) - LOCAL_BLOCKS)


class Replay(NamedTuple):
    # [units, HISTORY + steps, blocks], as the history receives them.
    rows: Tensor
    # For each step, the mean query head's dense probability on the candidates, and on those left unread.
    on_candidates: Tensor
    missed: Tensor


def replay(trace: Trace, forecast: Forecast | None) -> Replay:
    """With no forecast, an oracle chooses by the step's own attention."""
    rows = trace.by_unit(trace.peaks)
    on_candidates, missed = torch.zeros(2, trace.steps)
    for step in range(trace.steps):
        candidates, masses = candidates_at(trace.prompt_length, step), trace.masses[:, step]
        history = rows[:, step : step + HISTORY, candidates]
        scores = forecast(history) if forecast else trace.by_unit(masses[:, candidates], "sum")
        # A stable sort gives ties to the later block.
        unread = scores.argsort(stable=True)[:, :-CHOSEN_BLOCKS] + SINK_BLOCKS
        read = torch.ones_like(rows[:, 0]).scatter(1, unread, 0)[trace.unit_of_head]
        on_candidates[step] = masses[:, candidates].sum(1).mean()
        missed[step] = (masses * (1 - read)).sum(1).mean()

        total = (masses * read).sum(1, keepdim=True).clamp(min=torch.finfo().tiny)
        is_sparse = (step + 1 + trace.layer_of_unit) % PERIOD != 0
        rows[is_sparse, HISTORY + step] = trace.by_unit(trace.peaks[:, HISTORY + step] * read / total)[is_sparse]
    return Replay(rows, on_candidates, missed)


class Recovery(NamedTuple):
    """The share of the dense attention that falls on entries read, with every step counting alike."""

    overall: float
    among_candidates: float


def recovery(traces: list[Trace], forecast: Forecast | None) -> Recovery:
    replays = [replay(trace, forecast) for trace in traces]
    missed = torch.cat([each.missed for each in replays]).mean()
    on_candidates = torch.cat([each.on_candidates for each in replays]).mean()
    return Recovery(1 - float(missed), 1 - float(missed / on_candidates.clamp(min=torch.finfo().tiny)))
