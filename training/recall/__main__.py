"""Trains the twins in test/fixtures/recall: python -m training.recall [TWIN ...]"""

import argparse

import torch

from training.fixtures.files import FIXTURES, empty_folder, write_json
from training.fixtures.tiny_text import train_text
from training.model import checkpoint
from training.recall.task import PAIRS, RecallTask
from training.recall.train import train
from training.recall.twins import TWINS, VOCABULARY, make_twin, parameter_count

STEPS = 600
CASES = 400
TRAINING_SEED, HELD_OUT_SEED = 1, 2


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training.recall", description="Train the recall twins.")
    parser.add_argument("twins", nargs="*", metavar="TWIN", help=f"any of {', '.join(TWINS)} (default: all)")
    names = parser.parse_args().twins or list(TWINS)
    for name in set(names) - set(TWINS):
        parser.error(f"unknown twin {name}; choose from {', '.join(TWINS)}")

    # Matrices this small gain nothing from threads or bfloat16, and one thread fixes the order of sums.
    torch.set_num_threads(1)
    text = train_text(VOCABULARY, adds_bos=False)
    cases = RecallTask(text.tokenizer, HELD_OUT_SEED).draw(CASES, PAIRS, queries=1)
    prompts, answers = cases[:, :-1], cases[:, -1]
    for name in names:
        torch.manual_seed(TRAINING_SEED)
        model = make_twin(name)
        train(model, RecallTask(text.tokenizer, TRAINING_SEED), STEPS, name)
        folder = empty_folder(f"recall/{name}")
        checkpoint.save(model, folder, torch.float16)
        text.save(folder)
        with torch.no_grad():
            correct = int((checkpoint.load(folder)(prompts)[:, -1].argmax(-1) == answers).sum())
        write_json(folder / "score.json", {"parameters": parameter_count(model), "correct": correct})
        print(f"{name}: {correct} of {CASES} held-out cases, with {parameter_count(model)} parameters")
    lines = text.tokenizer.decode_batch(cases.tolist())
    write_json(FIXTURES / "recall" / "cases.json", [{"prompt": line[:-1], "answer": line[-1]} for line in lines])


if __name__ == "__main__":
    main()
