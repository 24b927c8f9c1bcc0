"""Fits LTE's scorers to a frozen model: each marks the tokens that draw the most attention from beyond the window."""

from contextlib import ExitStack
from functools import partial
from itertools import accumulate
from statistics import fmean
from tempfile import TemporaryFile

import torch
from torch import Tensor, nn

from training.calibrate.attention import STRIP_ROWS, Heads, dense
from training.calibrate.frozen_model import FrozenModel
from training.calibrate.job import Result, Sample, with_progress
from training.calibrate.lte_scorer import loss_of, train
from training.calibrate.recording import Recording
from training.model.evicting import REACH

WINDOW, SINKS = 128, 4
# A token that fewer rows see from beyond the window gets no label.
FEWEST_ROWS = 32
MARKED_SHARE = 1 / 3
# Below the mark a logit only has to be low, so the labels end here.
LOWEST_LABEL = -3.0


def weights_of(heads: Heads, first: int, end: int, units: int) -> Tensor:
    """The attention of some rows: [units, their query heads, rows, end]."""
    with torch.autocast("cpu", enabled=False):
        logits = heads.queries[:, first:end].float() * heads.scale @ heads.keys[:, :end].float().mT
    logits[..., first:] += torch.full((end - first, end - first), -torch.inf).triu(1)
    return logits.softmax(-1).unflatten(0, (units, -1))


def far_attention(heads: Heads, units: int, window: int) -> Tensor:
    """[units, tokens − window]: each token's mean weight in the rows whose window has left it."""
    length = heads.keys.shape[1]
    sums = torch.zeros(units, length)
    for first in range(window, length, STRIP_ROWS):
        end = min(first + STRIP_ROWS, length)
        sums[:, :end] += weights_of(heads, first, end, units).mean(1).tril(first - window).sum(1)
    return sums[:, :-window] / torch.arange(length - window, 0, -1)


def with_followers(values: Tensor) -> Tensor:
    """Each takes the largest of itself and those before it that a scorer can see."""
    return nn.functional.pad(values, (REACH, 0)).unfold(-1, REACH + 1, 1).amax(-1)


def importance_of(heads: Heads, sample: Sample, units: int) -> Tensor:
    """[tokens, units], with NaN where it is unknown or does not matter."""
    length = heads.keys.shape[1]
    importance = torch.full((units, length), torch.nan)
    importance[:, SINKS : -WINDOW - FEWEST_ROWS] = far_attention(heads, units, WINDOW)[:, SINKS:-FEWEST_ROWS]
    # One look at a fact would vanish in a mean, and a reply goes on to read the tokens after the one that it finds.
    start, end = sample["source"]
    fact = slice(max(start - 1, SINKS), end)
    peaks = weights_of(heads, len(sample["prompt"]) - 1, length - 1, units)[..., fact].amax((1, 2))
    importance[:, fact] = importance[:, fact].fmax(with_followers(peaks))
    return importance.T


def labels_of(importance: Tensor, cuts: Tensor) -> Tensor:
    """Logits, so that a score passes 0.5 at the cut, and also ranks the tokens above it."""
    return (importance / cuts.clamp(min=1e-30)).log().clamp(min=LOWEST_LABEL)


def calibrate(model: FrozenModel, samples: list[Sample], held_out: list[Sample], steps: int, scratch: str) -> Result:
    def record(sample: Sample, layer: int, inputs: Tensor, heads: Heads) -> Tensor:
        # A server's scorer sees zeros before the first token, and they also part the samples.
        recordings[layer].add(
            nn.functional.pad(model.cache_entries(layer, inputs).flatten(1), (0, 0, REACH, 0)),
            nn.functional.pad(importance_of(heads, sample, model.units[layer]), (0, 0, REACH, 0), value=torch.nan),
        )
        return dense(heads)

    everything = samples + held_out
    starts = [0, *accumulate(REACH + len(sample["prompt"]) + len(sample["answer"]) for sample in everything)]
    facts = [start + REACH + torch.arange(*sample["source"]) for start, sample in zip(starts, everything, strict=False)]
    split = starts[len(samples)]
    fitted_facts, held_facts = torch.cat(facts[: len(samples)]), torch.cat(facts[len(samples) :]) - split
    layers: list[list[object]] = [[] for _ in model.description["layers"]]
    measures: list[dict[str, Tensor]] = []
    with ExitStack() as files:
        recordings = {layer: Recording(files.enter_context(TemporaryFile(dir=scratch))) for layer in model.units}
        for sample in with_progress("Running the samples", everything):
            model.answer_logits(sample, partial(record, sample))
        for layer in with_progress("Training the scorers", list(model.units)):
            entries, importance = recordings[layer].read()
            entries = entries.float().unflatten(1, (model.units[layer], -1))
            labels = labels_of(importance, importance[:split].nanquantile(1 - MARKED_SHARE, dim=0))
            scorers = train(entries[:split], labels[:split], fitted_facts, steps)
            layers[layer] = scorers.stored()
            logits, held = scorers.logits(entries[None, split:])[0], labels[split + REACH : -REACH]
            measures.append(
                {
                    "loss": loss_of(logits, held),
                    "loss_of_a_constant": loss_of(labels[:split].nanmedian(0).values.expand_as(held), held),
                    "entries_that_pass": (logits > 0).float().mean(),
                    "answer_entries_that_pass": (logits[held_facts - REACH] > 0).float().mean(),
                }
            )
    means = {name: round(fmean(float(each[name]) for each in measures), 3) for name in measures[0]}
    return {"data": {"layers": layers}, "measures": means}
