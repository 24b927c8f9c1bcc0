"""Trains the heads of "Locret: Enhancing Eviction in Long-Context LLM Inference with Trained Retaining Heads"."""

from contextlib import ExitStack
from functools import partial
from statistics import fmean
from tempfile import TemporaryFile

import torch
from torch import Tensor

from training.calibrate.attention import Heads, dense
from training.calibrate.frozen_model import FrozenModel
from training.calibrate.job import Result, Sample, with_progress
from training.calibrate.recording import Recording
from training.calibrate.retaining_head import byte_matrix, loss_of, train


def labels_of(heads: Heads, prompt_length: int, units: int) -> Tensor:
    """[prompt tokens, units]: the largest logit that a row which predicts the answer gives each token."""
    with torch.autocast("cpu", enabled=False):
        logits = heads.queries[:, prompt_length - 1 : -1].float() @ heads.keys[:, :prompt_length].float().mT
    return logits.reshape(units, -1, prompt_length).amax(1).T * heads.scale


def share_in_top_quarter(scores: Tensor, sample: Sample) -> float:
    start, end = sample["source"]
    return float((scores[start:end] > scores.quantile(0.75, dim=0)).float().mean())


def calibrate(model: FrozenModel, samples: list[Sample], held_out: list[Sample], steps: int, scratch: str) -> Result:
    def record(prompt_length: int, layer: int, inputs: Tensor, heads: Heads) -> Tensor:
        recordings[layer].add(inputs[:prompt_length], labels_of(heads, prompt_length, model.units[layer]))
        return dense(heads)

    layers: list[object] = [None] * len(model.description["layers"])
    lengths = [len(sample["prompt"]) for sample in held_out]
    kept = -sum(lengths)
    losses, baselines = [], []
    shares: list[float] = []
    with ExitStack() as files:
        recordings = {layer: Recording(files.enter_context(TemporaryFile(dir=scratch))) for layer in model.units}
        for sample in with_progress("Running the samples", samples + held_out):
            model.answer_logits(sample, partial(record, len(sample["prompt"])))
        for layer in with_progress("Training the heads", list(model.units)):
            inputs, labels = recordings[layer].read()
            head = train(inputs[:kept], labels[:kept], model.description["activation"], steps)
            layers[layer] = {"first": byte_matrix(head.first), "second": byte_matrix(head.second)}
            scores = head.scores(inputs[kept:])
            losses.append(float(loss_of(scores, labels[kept:])))
            baselines.append(float(loss_of(labels[:kept].median(0).values.expand_as(scores), labels[kept:])))
            shares += map(share_in_top_quarter, scores.split(lengths), held_out)
    measures = {"loss": losses, "loss_of_a_constant": baselines, "answer_entries_in_top_quarter": shares}
    return {"data": {"layers": layers}, "measures": {name: round(fmean(each), 3) for name, each in measures.items()}}
