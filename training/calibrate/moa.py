"""Searches the plans of "MoA: Mixture of Sparse Attention for Automatic Large Language Model Compression"."""

from collections import defaultdict
from itertools import islice

import numpy
import torch
from torch import Tensor, nn

from training.calibrate.attention import Heads, dense, spanned
from training.calibrate.frozen_model import Attend, FrozenModel
from training.calibrate.influence import profile
from training.calibrate.job import Result, Sample, with_progress
from training.calibrate.search import Geometry, Limits, Plan, Rule, evenly_spaced, pareto_plans

VALIDATED_PLANS = 3


def length_of(sample: Sample) -> int:
    return len(sample["prompt"]) + len(sample["answer"])


def by_layer(model: FrozenModel, plan: Plan, rules: list[Rule]) -> list[list[Rule]]:
    chosen = (rules[index] for index in plan)
    return [list(islice(chosen, model.units.get(layer, 0))) for layer in range(len(model.description["layers"]))]


def following(rules: list[list[Rule]], geometry: Geometry) -> Attend:
    def attend(layer: int, _inputs: Tensor, heads: Heads) -> Tensor:
        spans = [geometry.span(rule, heads.queries.shape[1]) for rule in rules[layer]]
        units = zip(heads.by_unit(len(spans)), spans, strict=True)
        return torch.cat([spanned(unit, span, geometry.block) for unit, span in units])

    return attend


def answer_loss(model: FrozenModel, samples: list[Sample], attend: Attend) -> float:
    losses = [
        float(nn.functional.cross_entropy(model.answer_logits(sample, attend), torch.tensor(sample["answer"])))
        for sample in samples
    ]
    return round(sum(losses) / len(losses), 4)


def calibrate(
    model: FrozenModel,
    samples: list[Sample],
    validation: list[Sample],
    densities: list[float],
    constrained_lengths: list[int],
    block: int,
    min_span: int,
) -> Result:
    histograms: dict[int, Tensor] = defaultdict(lambda: torch.zeros(()))
    for sample in with_progress("Profiling", samples):
        histograms[length_of(sample)] = histograms[length_of(sample)] + profile(model, sample, block)

    geometry, lengths = Geometry(block, min_span), sorted(histograms)
    rules = geometry.distinct_rules(constrained_lengths[0] // 4, lengths + constrained_lengths)
    profiled = [geometry.costs(histograms[length].numpy(), rules, length) for length in lengths]
    outlook = geometry.costs(histograms[lengths[-1]].numpy(), rules, constrained_lengths[-1])
    held, entries = geometry.held(rules, constrained_lengths), numpy.array(constrained_lengths) * len(outlook)
    candidates = [
        (density, by_layer(model, plan, rules))
        for density in with_progress("Searching", densities)
        for plan in evenly_spaced(pareto_plans(Limits(held, density * entries), profiled, outlook), VALIDATED_PLANS)
    ]

    best: dict[float, tuple[float, list[list[Rule]]]] = {}
    for density, table in with_progress("Validating", candidates):
        loss = answer_loss(model, validation, following(table, geometry))
        if density not in best or loss < best[density][0]:
            best[density] = (loss, table)
    plans = [{"density": density, "rules": table} for density, (_, table) in best.items()]
    measures = {f"answer_loss_at_{density}": loss for density, (loss, _) in best.items()}
    measures["answer_loss_when_dense"] = answer_loss(model, validation, lambda _layer, _inputs, heads: dense(heads))
    return {"data": {"block": block, "minSpan": min_span, "plans": plans}, "measures": measures}
