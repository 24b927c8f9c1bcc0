"""Writes test/fixtures/architectures/random: python -m training.architectures.random [NAME ...]"""

import argparse

import torch

from training.architectures import checks
from training.architectures.layers import delta_net, hasa, lte, mea, nsa, simplified_nsa, tda
from training.architectures.observe import counts, inputs_of, require_clear_survivors, retention_scores
from training.architectures.reference import PROMPT_LENGTHS, TOKENS, reference
from training.architectures.weights import random_model
from training.fixtures.files import empty_folder, passage, write_json
from training.fixtures.tiny_text import TinyText, train_text
from training.fixtures.variants import BIASES, VOCABULARY, shape
from training.model import checkpoint
from training.model.config import Config
from training.model.decoder import Decoder
from training.model.evicting import THRESHOLD, EvictingAttention
from training.retention.decisions import CloseCall

DISTINCT_GREEDY_TOKENS = 13
SEEDS = range(1, 1000)

OUTPUT_BIAS = {"output_bias": True}
# Only through the norm's epsilon does the scale of DeltaNet's queries show.
DELTA_NET = delta_net(16, 24) | {"norm_eps": 2e-4}

MODELS = {
    "mea": shape(4, 2, *[mea(16) | BIASES | {"norm_per_head": True, "norm_eps": 0.02}] * 2),
    "tda": shape(4, 2, tda(32, beta=0.55) | OUTPUT_BIAS, tda(32, power=3, beta=0.9, kappa=3)),
    "tra": shape(4, 1, tda(32, views=1, power=1) | {"norm_eps": 1e-3}, tda(32, views=1, power=4, beta=0.7, kappa=0.5)),
    "nsa": shape(4, 2, *[nsa(16, block=8, stride=4, selection=16, selected=5, window=24, mlp=24) | OUTPUT_BIAS] * 2),
    "nsa-mean": shape(4, 1, *[nsa(16, block=16, stride=8, selection=16, selected=4, window=21)] * 2),
    "lansa": shape(4, 2, *[DELTA_NET, simplified_nsa(16, block=32, selected=4, window=40)] * 2),
    "lte": shape(4, 1, *[lte(16, sinks=1, window=13, capacity=12) | OUTPUT_BIAS] * 2),
    "lalte": shape(4, 2, *[DELTA_NET | OUTPUT_BIAS, lte(16, sinks=4, window=24, capacity=22)] * 2),
    "hasa": shape(4, 2, *[hasa(16, segment=16, tail=8) | BIASES] * 3),
}


def scorers_are_exercised(model: Decoder, tokens: list[int]) -> bool:
    """In every head the threshold turns tokens away, and more pass it than the store holds."""
    for layer, x in inputs_of(EvictingAttention, model, tokens):
        passes = retention_scores(layer, x) > THRESHOLD
        if passes.sum(1).min() <= layer.capacity or passes.float().mean(1).max() > 0.85:
            return False
    return True


def write_model(name: str, config: Config, text: TinyText) -> None:
    tokens = text.tokenizer.encode(passage()).ids[:TOKENS]
    for seed in SEEDS:
        model = random_model(config, seed)
        if not scorers_are_exercised(model, tokens[: PROMPT_LENGTHS[0]]):
            continue
        try:
            require_clear_survivors(model, tokens)
            expected = reference(model, tokens, DISTINCT_GREEDY_TOKENS)
        except CloseCall:
            continue
        folder = empty_folder(f"architectures/random/{name}")
        checkpoint.save(model, folder, torch.float16)
        text.save(folder)
        write_json(folder / "reference.json", expected)
        write_json(folder / "counts.json", counts(model, tokens))
        print(f"{name}: seed {seed}", flush=True)
        return
    raise ValueError(f"No seed gives {name} clear choices")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m training.architectures.random", description="Write the random models of each architecture."
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(MODELS)} (default: all)")
    names = parser.parse_args().names or list(MODELS)
    for name in set(names) - set(MODELS):
        parser.error(f"unknown model {name}; choose from {', '.join(MODELS)}")

    # One thread fixes the order of sums, so a rerun writes the same bytes.
    torch.set_num_threads(1)
    checks.check()
    text = train_text(VOCABULARY, adds_bos=False)
    for name in names:
        write_model(name, MODELS[name], text)


if __name__ == "__main__":
    main()
