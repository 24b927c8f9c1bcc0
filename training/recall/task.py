"""Key-value recall: "kQb7x2" binds k to Q, b to 7 and x to 2, so a later "b" is followed by "7"."""

import string

import torch
from tokenizers import Tokenizer
from torch import Tensor

KEYS = string.ascii_lowercase
VALUES = string.ascii_uppercase + string.digits
PAIRS = 16


class RecallTask:
    """A seeded source of sequences. Each binds its keys afresh, so nothing can be memorised."""

    def __init__(self, tokenizer: Tokenizer, seed: int, keys: str = KEYS) -> None:
        self.keys, self.values = (torch.tensor([*map(tokenizer.token_to_id, letters)]) for letters in (keys, VALUES))
        self.generator = torch.Generator().manual_seed(seed)

    def draw(self, count: int, pairs: int, queries: int) -> Tensor:
        """[count, 2 × (pairs + queries)]: the bindings, then some of them again, in any order."""
        keys = self.keys[torch.rand(count, len(self.keys), generator=self.generator).argsort()[:, :pairs]]
        values = self.values[torch.randint(len(self.values), (count, pairs), generator=self.generator)]
        asked = torch.randint(pairs, (count, queries), generator=self.generator)
        order = torch.cat([torch.arange(pairs).expand(count, -1), asked], dim=1)
        return torch.stack([keys.gather(1, order), values.gather(1, order)], dim=-1).flatten(1)
