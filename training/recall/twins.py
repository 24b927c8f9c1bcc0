"""The twins' shapes. As in the paper, the MLP takes up the difference in parameters."""

from dataclasses import replace

from torch import nn

from training.model.config import AttentionSettings, Config
from training.model.decoder import Decoder
from training.model.variants import gla, gqa, gta, mla

VOCABULARY = 260
HIDDEN = 64
QUERY_HEADS = 8
HEAD = 16
LAYERS = 2
PARAMETERS = 160_000

# Cache heads, and attention.
TWINS: dict[str, tuple[int, AttentionSettings]] = {
    "gqa": (4, gqa(HEAD) | {"bias": True}),
    "gta": (4, gta(HEAD) | {"bias": True}),
    "gla": (2, gla(HEAD)),
    "mla": (1, mla(HEAD)),
}


def parameter_count(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


def make_twin(name: str) -> Decoder:
    cache_heads, attention = TWINS[name]
    narrowest = Config(VOCABULARY, HIDDEN, 1, QUERY_HEADS, cache_heads, [attention] * LAYERS, tie_word_embeddings=True)
    spare = PARAMETERS - parameter_count(Decoder(narrowest))
    return Decoder(replace(narrowest, intermediate_size=1 + round(spare / (3 * HIDDEN * LAYERS))))
