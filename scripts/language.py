#!/usr/bin/env python
"""LoRA with the defaults in 100 rounds, beside FedAvg and pooled training of as many passes.

`shakespeare` takes a JSON file from each role to its text, and `sentences` the folder of
docs/examples/lora_text.py. Each result is appended to the output as it ends.
"""

import argparse
import json
import runpy
import time
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import fedlangevin
from fedlangevin.data.sequences import tokenizer_of

NAME, ROLES, LENGTH = "distilbert/distilgpt2", 8, 64
BLOCKS = {"train": slice(0, 24), "validation": slice(24, 28), "test": slice(28, 36)}
"""Which blocks of each role's text make each part."""
STEPS, BATCHES = 100, {"shakespeare": 1, "sentences": 8}
"""What the default takes on these tasks. The baselines get the same."""
SCORES = ["nll", "unscaled_nll", "accuracy", "ece", "logit_scale", "step_size"]
COSTS = ["total_rounds", "total_bytes", "total_passes"]


def shakespeare(file: Path, on: str, seed: int, is_pooled: bool, **options: Any) -> fedlangevin.Run:
    roles = sorted(json.loads(file.read_bytes()).values(), key=len)[-ROLES:]
    tokens = [tokenizer_of(NAME)(text, verbose=False)["input_ids"] for text in roles]
    blocks = [torch.tensor(own).unfold(0, LENGTH, LENGTH) for own in tokens]
    train, held = ([own[BLOCKS[part]] for own in blocks] for part in ("train", on))
    clients = [(ids, ids) for ids in ([torch.cat(train)] if is_pooled else train)]
    model, test = partial(fedlangevin.models.huggingface, name=NAME), (torch.cat(held),) * 2
    return fedlangevin.sample(model, clients, test=test, seed=seed, **options)


def sentences(folder: Path, on: str, seed: int, is_pooled: bool, **options: Any) -> fedlangevin.Run:
    if is_pooled:
        raise SystemExit("scripts/pretrained.py has the pooled baseline of the sentences.")
    example = runpy.run_path(str(Path(__file__).parents[1] / "docs/examples/lora_text.py"))
    rows = range(200, 400) if on == "test" else range(400, 600)
    return example["posterior"](folder, example["held_out"](folder, rows), seed, **options)


def options_of(task: str, method: str) -> dict[str, Any]:
    if method == "default":
        return {"rounds": STEPS}
    batch = BATCHES[task] * (ROLES if method == "pooled" else 1)
    sampler = fedlangevin.FedAvg(batch_size=batch)
    return {"sampler": sampler, "rounds": STEPS, "iterations": STEPS, "chains": 2}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=list(BATCHES))
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "--methods", nargs="+", choices=["default", "fedavg", "pooled"], default=["default"]
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--on", choices=["validation", "test"], default="validation")
    parser.add_argument("--output", type=Path, default="language.csv")
    given = parser.parse_args()
    job = shakespeare if given.task == "shakespeare" else sentences
    for seed in given.seeds:
        for method in given.methods:
            began, options = time.process_time(), options_of(given.task, method)
            metrics = job(given.data, given.on, seed, method == "pooled", **options).metrics
            row = {"task": given.task, "method": method, "seed": seed, "on": given.on}
            row |= {name: metrics.get(name) for name in [*SCORES, "warm_start_nll", *COSTS]}
            row["cpu_seconds"] = time.process_time() - began
            is_new = not given.output.exists()
            pd.DataFrame([row]).to_csv(
                given.output, mode="a", header=is_new, index=False, float_format="%.5g"
            )


if __name__ == "__main__":
    main()
