"""What a server caches of each token, as it is before RoPE."""

import torch
from torch import Tensor, nn

from training.model.attention import LatentAttention, TiedAttention


def with_rotary_keys(states: Tensor, rotary_keys: Tensor, units: int) -> Tensor:
    return torch.cat([part.unflatten(-1, (units, -1)) for part in (states, rotary_keys)], dim=-1)


def entries_of(attention: nn.Module, x: Tensor, units: int, interleaved: bool = False) -> Tensor:
    """From the attention's input [tokens, hidden] to [tokens, units, width], in the server's order of columns."""
    if isinstance(attention, TiedAttention):
        return with_rotary_keys(attention.kv_proj(x), attention.W_rope_k(x), units)
    if isinstance(attention, LatentAttention):
        widths = [attention.latent_dim] * attention.cache_heads + [attention.rotary_heads * attention.rotary_dim]
        *latents, rotary_keys = attention.W_dKV(x).split(widths, dim=-1)
        normed = [attention.get_submodule(f"kv_norm_{head}")(latent) for head, latent in enumerate(latents, start=1)]
        return with_rotary_keys(torch.cat(normed, dim=-1), rotary_keys, units)
    # DeepSeek, in transformers.
    if hasattr(attention, "kv_a_proj_with_mqa"):
        latents, rotary_keys = attention.kv_a_proj_with_mqa(x).tensor_split([attention.kv_lora_rank], dim=-1)
        return with_rotary_keys(attention.kv_a_layernorm(latents), rotary_keys, units)
    keys, values = (projection(x).unflatten(-1, (units, -1)) for projection in (attention.k_proj, attention.v_proj))
    keys = getattr(attention, "k_norm", nn.Identity())(keys)
    if interleaved:
        # transformers parts a GGUF file's pairs into halves as it loads them.
        keys = keys.unflatten(-1, (2, -1)).mT.flatten(-2)
    return torch.cat([keys, values], dim=-1)
