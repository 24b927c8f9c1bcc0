"""Llama around any kind of attention. Parameters have the names of the checkpoint's tensors."""

from torch import Tensor, nn

from training.model.attention import GroupedNorm
from training.model.config import AttentionSettings, Config
from training.model.kinds import make_attention
from training.model.summarised import is_summarised, run_in_segments


class Mlp(nn.Module):
    def __init__(self, config: Config) -> None:
        super().__init__()
        self.gate_proj = nn.Linear(config.hidden_size, config.intermediate_size, config.mlp_bias)
        self.up_proj = nn.Linear(config.hidden_size, config.intermediate_size, config.mlp_bias)
        self.down_proj = nn.Linear(config.intermediate_size, config.hidden_size, config.mlp_bias)

    def forward(self, x: Tensor) -> Tensor:
        return self.down_proj(nn.functional.silu(self.gate_proj(x)) * self.up_proj(x))


class Layer(nn.Module):
    def __init__(self, config: Config, attention: AttentionSettings) -> None:
        super().__init__()
        self.input_layernorm = GroupedNorm(config.hidden_size, config.rms_norm_eps)
        self.self_attn = make_attention(config, attention)
        self.post_attention_layernorm = GroupedNorm(config.hidden_size, config.rms_norm_eps)
        self.mlp = Mlp(config)

    def attend(self, stream: Tensor) -> Tensor:
        return self.self_attn(self.input_layernorm(stream))

    def add_mlp(self, stream: Tensor) -> Tensor:
        return stream + self.mlp(self.post_attention_layernorm(stream))

    def forward(self, stream: Tensor) -> Tensor:
        return self.add_mlp(stream + self.attend(stream))


class Decoder(nn.Module):
    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.summarised = is_summarised(config)
        self.model = nn.Module()
        self.model.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        self.model.layers = nn.ModuleList(Layer(config, attention) for attention in config.attention)
        self.model.norm = GroupedNorm(config.hidden_size, config.rms_norm_eps)
        if not config.tie_word_embeddings:
            self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)

    def forward(self, tokens: Tensor, prompt_length: int | None = None) -> Tensor:
        """[batch, tokens] to logits [batch, tokens, vocabulary]. Only HASA treats a prompt unlike what follows it."""
        stream = self.model.embed_tokens(tokens)
        if self.summarised:
            length = tokens.shape[1] if prompt_length is None else prompt_length
            stream = run_in_segments(self.model.layers, stream, length)
        else:
            for layer in self.model.layers:
                stream = layer(stream)
        head = self.model.embed_tokens if self.config.tie_word_embeddings else self.lm_head
        return nn.functional.linear(self.model.norm(stream), head.weight)
