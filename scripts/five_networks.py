#!/usr/bin/env python
"""The defaults on five networks with real splits, beside federated baselines and a pooled ensemble.

The tasks of `unseen_tasks.py` run if --tasks names them.
Each result is appended to the output as it ends, and those that are there already are skipped.
`seconds` is the time by the clock in the sampler's iterations, or in training the ensemble's
members without its pilots. `cpu_seconds` is that of a sampler's whole call, with its scoring.
"""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any

import pandas as pd
import unseen_tasks
from five_tasks import TASKS, Task

import fedlangevin

METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "default-120": {"rounds": 120},
    # On few examples the default makes too few passes to train several networks. So the ensemble
    # gets those of a run with larger batches, which are up to three times as many.
    "ensemble": {"sampler": fedlangevin.KroneckerSGHMC(), "ensemble": True},
    "fedavg": {"sampler": fedlangevin.FedAvg(), "rounds": 120, "chains": 4},
    "fedprox": {"sampler": fedlangevin.FedProx(), "rounds": 120, "chains": 4},
    "scaffold": {"sampler": fedlangevin.Scaffold(), "rounds": 120, "chains": 4},
}
# Each column's name among a run's metrics, for the sampler and for the ensemble.
OF_SAMPLER = {
    "nll": "nll",
    "unscaled_nll": "unscaled_nll",
    "accuracy": "accuracy",
    "ece": "ece",
    "rounds": "total_rounds",
    "bytes": "total_bytes",
    "passes": "total_passes",
    "seconds": "sampling_seconds",
    "decay": "decay",
    "logit_scale": "logit_scale",
}
OF_ENSEMBLE = {
    "nll": "scaled_ensemble_nll",
    "unscaled_nll": "ensemble_nll",
    "accuracy": "scaled_ensemble_accuracy",
    "ece": "scaled_ensemble_ece",
    "passes": "ensemble_passes",
    "seconds": "ensemble_seconds",
    "decay": "ensemble_decay",
}
KEYS = ["task", "method", "seed", "on"]
COLUMNS = [*KEYS, *OF_SAMPLER, "cpu_seconds"]


def measure(task: Task, method: str, seed: int, on: str) -> dict[str, Any]:
    start = time.process_time()
    metrics = fedlangevin.sample(
        task.model,
        task.clients,
        test=getattr(task, on),
        seed=seed,
        progress=False,
        **METHODS[method],
    ).metrics
    if method == "ensemble":
        found = {column: metrics[name] for column, name in OF_ENSEMBLE.items()}
        return found | {"logit_scale": 1 / metrics["scaled_ensemble_temperature"]}
    # A run that leaves its logits as they are reports one NLL.
    metrics = {"unscaled_nll": metrics["nll"]} | metrics
    found = {column: metrics.get(name) for column, name in OF_SAMPLER.items()}
    return found | {"cpu_seconds": time.process_time() - start}


def summarise(results: pd.DataFrame) -> None:
    """Print the NLLs' means over the seeds, and their ratios to the ensemble's."""
    means = results.pivot_table(index="task", columns="method", values="nll")
    print("\nNLL", means.round(4).to_string(), sep="\n")
    if "ensemble" in means:
        ratios = means.div(means.pop("ensemble"), axis=0)
        ratios.loc["mean"] = ratios.mean(skipna=False)
        print("\nNLL over the scaled ensemble's", ratios.round(3).to_string(), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        required=True,
        help="holds MNIST/, FashionMNIST/, mnist_writers.npz, spoken_digits.npz and "
        "shakespeare_by_role.json",
    )
    every_task = TASKS | unseen_tasks.TASKS
    parser.add_argument("--tasks", nargs="+", choices=every_task, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--on", choices=("validation", "test"), default="validation")
    parser.add_argument(
        "--output", type=Path, default=Path(__file__).parents[1] / "docs/results/five_networks.csv"
    )
    arguments = parser.parse_args()
    output, on = arguments.output, arguments.on
    try:
        tasks = {name: every_task[name](arguments.data) for name in arguments.tasks}
    except ModuleNotFoundError as error:
        parser.error(f"{error}: install fedlangevin[benchmark].")
    except (OSError, RuntimeError) as error:  # torchvision raises the second if MNIST is absent.
        parser.error(f"Cannot read the data in {arguments.data} ({error}): see --help for --data.")
    if not output.exists():
        pd.DataFrame(columns=COLUMNS).to_csv(output, index=False)
    for seed, name, method in itertools.product(arguments.seeds, tasks, arguments.methods):
        stored = pd.read_csv(output)[KEYS].itertuples(index=False)
        done = {row.method for row in stored if (row.task, row.seed, row.on) == (name, seed, on)}
        if method not in done:
            found = measure(tasks[name], method, seed, on)
            found |= {"task": name, "method": method, "seed": seed, "on": on}
            row = pd.DataFrame([found], columns=COLUMNS)
            row.to_csv(output, mode="a", header=False, index=False, float_format="%.5g")
            print(f"{name}, {method}, seed {seed}: NLL {found['nll']:.4f}", flush=True)
    results = pd.read_csv(output)
    summarise(results[results["on"] == on])


if __name__ == "__main__":
    main()
