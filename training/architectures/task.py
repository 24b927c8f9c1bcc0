"""Recall across text: "It was #Q$7@2 a fine day, and so on$" is followed by "7"."""

import re
from dataclasses import dataclass

import torch
from tokenizers import Tokenizer
from torch import Tensor

from training.recall.task import RecallTask

# Letters would also occur in the text.
KEYS = "#$%&*+/<=>@[]^{|}~"
PAIRS = 8
# Tokens of text in a full-length sequence. At least 16 of them come before the bindings, and 48 after.
FILLERS = range(112, 153)


def plain(text: str) -> str:
    """Printable ASCII without the keys, so that a character is a token."""
    return re.sub(f"[^ -~]|[{re.escape(KEYS)}]", "", " ".join(text.split()))


@dataclass(frozen=True)
class Batch:
    """Each is [sequences, tokens]."""

    tokens: Tensor
    is_text: Tensor
    is_answer: Tensor


class DistantRecallTask:
    def __init__(self, tokenizer: Tokenizer, text: str, seed: int) -> None:
        self.recall = RecallTask(tokenizer, seed, KEYS)
        self.text = torch.tensor(tokenizer.encode(plain(text)).ids, dtype=torch.long)
        if len(self.text) < 2 * FILLERS.stop:
            raise ValueError(f"it has {len(self.text)} usable ASCII characters, and needs {2 * FILLERS.stop}")

    def pick(self, choices: range, count: int = 1) -> Tensor:
        return torch.randint(choices.start, choices.stop, (count, 1), generator=self.recall.generator)

    def draw(self, count: int, pairs: int, queries: int, filler: int, near_share: float = 0) -> Batch:
        """`filler` tokens of text with the bindings somewhere inside, and then the questions with their answers.

        In `near_share` of the sequences, the bindings come just before the questions instead.
        """
        bindings, questions = self.recall.draw(count, pairs, queries).tensor_split([2 * pairs], dim=1)
        text = self.text[self.pick(range(len(self.text) - filler), count) + torch.arange(filler)]
        start = self.pick(range(filler // 7, 4 * filler // 7 + 1), count)
        start[torch.rand(count, generator=self.recall.generator) < near_share] = filler
        asked_from = filler + 2 * pairs
        positions = torch.arange(asked_from + 2 * queries).expand(count, -1)
        is_binding, is_question = (positions >= start) & (positions < start + 2 * pairs), positions >= asked_from
        is_text = ~is_binding & ~is_question
        tokens = torch.empty(positions.shape, dtype=torch.long)
        for where, part in ((is_text, text), (is_binding, bindings), (is_question, questions)):
            tokens[where] = part.flatten()
        return Batch(tokens, is_text, is_question & ((positions - asked_from) % 2 == 1))
