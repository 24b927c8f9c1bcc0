"""Runs the job that `headshard calibrate` writes to standard input."""

import json
import sys

from training.calibrate.job import Refusal, send


def main() -> None:
    job = json.load(sys.stdin)
    send(stage="Loading the model", share=0)
    try:
        import torch

        from training.calibrate import attention_predictor, checks, locret, lte, moa
        from training.calibrate.loading import load

        torch.set_num_threads(job["threads"])
        torch.manual_seed(job["seed"])
        # Softmax leaves many denormal numbers, which are slow.
        torch.set_flush_denormal(True)
        checks.run()
        model = load(job["model"])
        send(stage="Loading the model", share=1)
        methods = {"attention-predictor": attention_predictor, "locret": locret, "lte": lte, "moa": moa}
        send(result=methods[job["method"]].calibrate(model, **job["settings"]))
    except ImportError as error:
        send(refusal=f"{sys.executable} lacks a package ({error}). Install it, or leave out --python")
    except Refusal as error:
        send(refusal=str(error))


if __name__ == "__main__":
    main()
