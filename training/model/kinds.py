"""The kinds of `attention` object, by name."""

from torch import nn

from training.model.attention import GroupedAttention, LatentAttention, TiedAttention, VirtualAttention
from training.model.composed import ComposedAttention
from training.model.config import AttentionSettings, Config
from training.model.delta_net import DeltaNet
from training.model.evicting import EvictingAttention
from training.model.native_sparse import NativeSparseAttention
from training.model.summarised import SummarisedAttention
from training.model.thresholded import ThresholdedAttention

KINDS: dict[str, type[nn.Module]] = {
    "grouped": GroupedAttention,
    "tied": TiedAttention,
    "latent": LatentAttention,
    "virtual": VirtualAttention,
    "composed": ComposedAttention,
    "thresholded": ThresholdedAttention,
    "native_sparse": NativeSparseAttention,
    "evicting": EvictingAttention,
    "delta_net": DeltaNet,
    "summarised": SummarisedAttention,
}


def make_attention(config: Config, settings: AttentionSettings) -> nn.Module:
    arguments = dict(settings)
    kind = arguments.pop("kind")
    if kind not in KINDS:
        raise ValueError(f"unknown attention kind {kind!r}")
    return KINDS[kind](config, **arguments)
