"""The trained models' shapes and first weights. But for GPT-2, they differ only in their attention."""

from pathlib import Path

import torch
from torch import nn
from transformers import GPT2Config, GPT2LMHeadModel

from training.architectures.layers import delta_net, hasa, lte, mea, nsa, tda
from training.fixtures.tiny_text import BEGIN, SPECIAL_TOKENS, TURN_END
from training.model import checkpoint
from training.model.composed import ComposedAttention
from training.model.config import AttentionSettings, Config
from training.model.decoder import Decoder
from training.model.evicting import Scorer
from training.model.native_sparse import Compressor
from training.model.variants import gqa, rope_frequencies
from training.recall.train import initialise
from training.recall.twins import HEAD, HIDDEN, LAYERS, VOCABULARY

INNER = 128
GPT2_POSITIONS = 512


def shape(*layers: AttentionSettings, query_heads: int = 4) -> Config:
    return Config(VOCABULARY, HIDDEN, INNER, query_heads, 2, list(layers), tie_word_embeddings=True)


def thresholded(rope_base: float) -> AttentionSettings:
    return tda(64, beta=0.5) | {"norm_eps": 1e-3, "rope_frequencies": rope_frequencies(64, rope_base)}


CONFIGS = {
    "dense": shape(*[gqa(HEAD)] * LAYERS),
    "nsa": shape(*[nsa(HEAD, block=8, stride=4, selection=16, selected=5, window=8, mlp=32)] * LAYERS),
    # A small state, which leaves recall to the store.
    "lalte": shape(delta_net(4, HEAD), lte(HEAD, sinks=2, window=16, capacity=40)),
    # A cosine cannot outweigh a rotation, so the first layer turns fast to find neighbours, and the second slowly.
    "tda": shape(thresholded(rope_base=10), thresholded(rope_base=1e6), query_heads=2),
    "mea": shape(*[mea(HEAD)] * LAYERS),
    "hasa": shape(*[hasa(HEAD, segment=32, tail=16)] * LAYERS),
}
NAMES = [*CONFIGS, "gpt2"]


@torch.no_grad()
def start_by_copying_like_tokens(model: Decoder) -> None:
    """Keys under TDA's threshold get no gradient, so from random weights it seldom finds the right ones."""
    # With a common part in all tokens, RoPE makes neighbours alike.
    model.model.embed_tokens.weight += torch.randn(HIDDEN) * HIDDEN**-0.5
    for layer in model.model.layers:
        attention = layer.self_attn
        by_view = (-1, attention.views, attention.head_dim, HIDDEN)
        attention.k_proj.weight.view(by_view)[:, 0] = attention.q_proj.weight.view(by_view)[:, 0]
        attention.o_proj.weight.copy_(0.1 * attention.v_proj.weight.T)


@torch.no_grad()
def start_as_mean(compressor: Compressor) -> None:
    """Every place in a block starts with the same weights, so what is learned of a token holds wherever it lies."""
    block, width = compressor.position.shape
    compressor.position.zero_()
    compressor.up_proj.weight.copy_(compressor.up_proj.weight[:, :width].repeat(1, block))


def make_decoder(config: Config) -> Decoder:
    model = Decoder(config)
    initialise(model)
    for module in model.modules():
        if isinstance(module, ComposedAttention):
            nn.init.eye_(module.k_mix.weight)
            nn.init.eye_(module.v_mix.weight)
        elif isinstance(module, Scorer):
            # A dropped token is hard to win back, so all start retained.
            nn.init.ones_(module.score.bias)
        elif isinstance(module, Compressor):
            start_as_mean(module)
    if config.attention[0]["kind"] == "thresholded":
        start_by_copying_like_tokens(model)
    return model


def make_gpt2() -> GPT2LMHeadModel:
    config = GPT2Config(
        vocab_size=VOCABULARY,
        n_positions=GPT2_POSITIONS,
        n_embd=HIDDEN,
        n_layer=LAYERS,
        n_head=HIDDEN // HEAD,
        resid_pdrop=0.0,
        embd_pdrop=0.0,
        attn_pdrop=0.0,
        initializer_range=HIDDEN**-0.5 / 2,
        bos_token_id=SPECIAL_TOKENS.index(BEGIN),
        eos_token_id=SPECIAL_TOKENS.index(TURN_END),
    )
    model = GPT2LMHeadModel(config)
    nn.init.normal_(model.transformer.wte.weight, std=HIDDEN**-0.5)
    for block in model.transformer.h:
        nn.init.normal_(block.attn.c_attn.weight, std=HIDDEN**-0.5)
    # Positions start as sinusoids, in which "the token before" is one map wherever it is learned.
    angles = torch.arange(GPT2_POSITIONS)[:, None] * torch.tensor(rope_frequencies(HEAD, base=100)) * 1.5
    waves = torch.cat([angles.cos(), angles.sin()], dim=1)
    model.transformer.wpe.weight.data = nn.functional.pad(0.3 * waves, (0, HIDDEN - HEAD))
    return model


def make_twin(name: str) -> nn.Module:
    return make_decoder(CONFIGS[name]) if name in CONFIGS else make_gpt2()


def save_and_reload(model: nn.Module, folder: Path) -> nn.Module:
    """Stores float16, and returns what those weights are in float32."""
    if isinstance(model, Decoder):
        checkpoint.save(model, folder, torch.float16)
        return checkpoint.load(folder)
    model.half().save_pretrained(folder)
    return GPT2LMHeadModel.from_pretrained(folder, dtype=torch.float32, attn_implementation="eager")
