"""Trains the network of "AttentionPredictor: Temporal Pattern Matters for Efficient LLM Inference"."""

from copy import deepcopy
from typing import NamedTuple

import torch
from torch import Tensor

from training.calibrate.attention_trace import HISTORY, Trace, trace_of
from training.calibrate.forecast_network import Network, loss_of
from training.calibrate.frozen_model import FrozenModel
from training.calibrate.job import Result, Sample, with_progress
from training.calibrate.sparse_replay import Forecast, average, candidates_at, last, recovery, replay

BATCHES_PER_EPOCH = 250
# Histories of different steps differ in width, so a batch is several groups, each of one step.
GROUPS_PER_BATCH, UNITS_PER_GROUP = 2, 12
LEARNING_RATE = 1e-2


class Lesson(NamedTuple):
    """One sample's rows. Both are [units, HISTORY + steps, blocks]."""

    prompt_length: int
    as_served: Tensor
    dense: Tensor

    def draw(self) -> tuple[Tensor, Tensor]:
        """The candidates' history before a random step, and that step's dense row."""
        step = int(torch.randint(self.dense.shape[1] - HISTORY, ()))
        units = torch.randperm(len(self.dense))[:UNITS_PER_GROUP]
        candidates = candidates_at(self.prompt_length, step)
        return self.as_served[units, step : step + HISTORY, candidates], self.dense[units, step + HISTORY, candidates]


def lesson_of(trace: Trace) -> Lesson:
    """The moving average stands in for the network, which has yet to learn what to read."""
    return Lesson(trace.prompt_length, replay(trace, average).rows, trace.by_unit(trace.peaks))


def train(lessons: list[Lesson], held_out: list[Trace], channels: list[int], epochs: int) -> Network:
    network = Network(*channels)
    optimizer = torch.optim.Adam(network.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, epochs * BATCHES_PER_EPOCH)
    results = []
    for _ in with_progress("Training the network", range(epochs)):
        for batch in torch.randint(len(lessons), (BATCHES_PER_EPOCH, GROUPS_PER_BATCH)).tolist():
            groups = [lessons[index].draw() for index in batch]
            optimizer.zero_grad()
            torch.stack([loss_of(network(history), next_row) for history, next_row in groups]).mean().backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
            optimizer.step()
            schedule.step()
        frozen = deepcopy(network).requires_grad_(False)
        results.append((recovery(held_out, frozen).overall, frozen))
    return max(results, key=lambda result: result[0])[1]


def measures_of(traces: list[Trace], network: Network, prefix: str = "") -> dict[str, float]:
    forecasts: dict[str, Forecast | None] = {"cnn": network, "average": average, "last": last, "oracle": None}
    found = {name: recovery(traces, forecast) for name, forecast in forecasts.items()}
    return {
        **{f"{prefix}recovery_of_{name}": round(each.overall, 4) for name, each in found.items()},
        **{f"{prefix}candidate_recovery_of_{name}": round(each.among_candidates, 4) for name, each in found.items()},
    }


def calibrate(
    model: FrozenModel,
    samples: list[Sample],
    held_out: list[Sample],
    long_samples: list[Sample],
    channels: list[int],
    epochs: int,
) -> Result:
    lessons = [lesson_of(trace_of(model, sample)) for sample in with_progress("Running the samples", samples)]
    traces = [trace_of(model, sample) for sample in with_progress("Running the held-out", held_out + long_samples)]
    network = train(lessons, traces[: len(held_out)], channels, epochs)
    measures = measures_of(traces[: len(held_out)], network)
    if long_samples:
        measures |= measures_of(traces[len(held_out) :], network, "long_")
    return {"data": network.as_stored(), "measures": measures}
