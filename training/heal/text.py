"""The user's text as windows of tokens, and a model's perplexity on them."""

import codecs
import math
from pathlib import Path

import torch
from tokenizers import Tokenizer
from torch import Tensor, nn
from tqdm import tqdm

from training.model.decoder import Decoder

# Far above any tokenizer's mean, so that a huge file is not tokenised to its end.
CHARACTERS_PER_TOKEN = 64


def read_text(path: Path) -> str:
    data = path.read_bytes()
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if is_utf16 else "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError:
        raise ValueError(f"{path} is neither UTF-8 nor UTF-16 text") from None


def read_windows(path: Path, tokenizer: Tokenizer, length: int, most: int) -> Tensor:
    """Up to `most` windows spread over the text. Each starts as a prompt does, with a BOS if the model has one."""
    encoding = tokenizer.encode(read_text(path)[: most * length * CHARACTERS_PER_TOKEN])
    opening = next((index for index, added in enumerate(encoding.special_tokens_mask) if not added), 0)
    start, tokens = encoding.ids[:opening], encoding.ids[opening:]
    step = length - opening
    available = len(tokens) // step
    if available == 0:
        raise ValueError(f"{path} has {len(tokens)} tokens, less than one --window of {length}")
    count = min(available, most)
    offsets = (index * available // count * step for index in range(count))
    return torch.tensor([start + tokens[offset : offset + step] for offset in offsets])


@torch.no_grad()
def perplexity(model: Decoder, windows: Tensor) -> float:
    progress = tqdm(windows, desc="Scoring", leave=False, disable=None)
    losses = [nn.functional.cross_entropy(model(window[None])[0, :-1], window[1:]).item() for window in progress]
    return math.exp(sum(losses) / len(losses))
