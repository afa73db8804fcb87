#!/usr/bin/env python
"""The two examples on pretrained models beside their baselines: one CSV row for each seed.

scripts/pretrained.py images 0,1,2 [OVERRIDE...]
scripts/pretrained.py text 0,1,2 FOLDER
"""

import multiprocessing
import resource
import runpy
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import last_layer_laplace
import pandas as pd
import torch
from torch import Tensor, nn

import fedlangevin
from fedlangevin.cli.config import Choices
from fedlangevin.cli.datasets import divided_data
from fedlangevin.data.dataset import EVERYONE, Examples
from fedlangevin.data.streamed import pieces
from fedlangevin.metrics import scores
from fedlangevin.records import prefixed
from fedlangevin.runs.storage.files import read_tensors

EXAMPLES = Path(__file__).resolve().parents[1] / "docs/examples"
SCORES = [
    f"{method}{score}"
    for method in ("warm_start_", "scaled_warm_start_", "")
    for score in ("accuracy", "nll", "ece")
]


def images(seeds: list[int], overrides: list[str]) -> Iterator[dict[str, float]]:
    features: dict[bytes, Tensor] = {}
    for seed in seeds:
        folder, began = f"outputs/pretrained/{seed}", time.perf_counter()
        line = [EXAMPLES / "pretrained_images.sh", f"seed={seed}", f"hydra.run.dir={folder}"]
        subprocess.run([*map(str, line), *overrides], check=True, stdout=sys.stderr)
        row = {"seconds": time.perf_counter() - began, "peak_gb": _peak(resource.RUSAGE_CHILDREN)}
        run = fedlangevin.load_run(folder)
        data, module = divided_data(Choices(run.config), EVERYONE), _at_warm_start(run)
        head, parts = _head(module), [*data.clients.each(), *data.held_out.values()]
        # The seed deals out the same images in another way, so one pass serves all seeds.
        if not features:
            began, every = time.perf_counter(), Examples.joined(parts).inputs
            found = _features(run, module, every)
            features, one_pass = (
                dict(zip(_keys(every), found, strict=True)),
                time.perf_counter() - began,
            )
        *clients, test, validation = (
            (torch.stack([features[key] for key in _keys(part.inputs)]), part.targets)
            for part in parts
        )
        row |= {
            "backbone_seconds": one_pass,
            "on_features_seconds": _on_features(run, clients, test),
        }
        laplace = last_layer_laplace.predict(
            head, torch.cat([x for x, _ in clients]), validation, test[0]
        )
        yield _row(run, scores(laplace.log(), test[1])) | row


def text(seeds: list[int], arguments: list[str]) -> Iterator[dict[str, float]]:
    for seed in seeds:  # A process each, for its own peak of memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            yield process.submit(_text_row, seed, arguments[0]).result()


def _text_row(seed: int, folder: str) -> dict[str, float]:
    example = runpy.run_path(str(EXAMPLES / "lora_text.py"))
    sets = [
        example["held_out"](folder, range(*rows)) for rows in ((0, 200), (200, 400), (400, 500))
    ]
    began = time.perf_counter()
    run = example["posterior"](
        folder,
        sets[1],
        seed,
        sampler=fedlangevin.FedSGHMC(temperature=0.3, batch_size=8),
        prior=fedlangevin.GaussianPrior(0.1, mean="start"),
        warm_start=fedlangevin.FederatedWarmStart(
            epochs=10, learning_rate=0.2, clip=1, batch_size=8
        ),
        iterations=500,
        thinning=30,
    )
    row = {"seconds": time.perf_counter() - began, "peak_gb": _peak(resource.RUSAGE_SELF)}
    module = _at_warm_start(run)
    train, test, validation = (
        (_features(run, module, inputs), labels)
        for inputs, labels in map(run._stored.read_inputs, sets)
    )
    laplace = last_layer_laplace.predict(_head(module), train[0], validation, test[0])
    return _row(run, scores(laplace.log(), test[1])) | row


def _row(run: fedlangevin.Run, laplace: dict[str, float]) -> dict[str, float]:
    sent = sum(run.metrics[f"{phase}bytes_up"] for phase in ("", "warm_start_", "other_"))
    row = {"seed": run.config["seed"]} | {name: run.metrics[name] for name in SCORES}
    return (
        row | prefixed("laplace_", laplace) | {"mb_up": sent / 1e6, "r_hat": run.metrics["r_hat"]}
    )


def _at_warm_start(run: fedlangevin.Run) -> nn.Module:
    model, start = run._stored.network.model, read_tensors(run._stored.folder.start_file)[0]
    model.load_fixed(model.state_dict(start["x"][0], start["statistics"][0]))
    return model.module


def _head(module: nn.Module) -> nn.Linear:
    return [layer for layer in module.modules() if isinstance(layer, nn.Linear)][-1]


@torch.no_grad()
def _features(run: fedlangevin.Run, module: nn.Module, inputs: Any) -> Tensor:
    network, seen = run._stored.network, []
    with _head(module).register_forward_pre_hook(lambda _, given: seen.append(given[0])):
        for piece in pieces(inputs, 32):
            network.model.outputs({}, network.prepare(piece))
    return torch.cat(seen)


def _on_features(run: fedlangevin.Run, clients: list[Any], test: Any) -> float:
    """The seconds of the same run, on features that were stored."""
    head, began = nn.Linear(test[0].shape[1], len(run.classes or ())), time.perf_counter()
    sampler = fedlangevin.FedSGHMC(temperature=run.config["sampler"]["temperature"])
    length, variance = run.config["run"]["iterations"], run.config["prior"]["variance"]
    fedlangevin.sample(
        head, clients, sampler, prior_variance=variance, iterations=length, test=test
    )
    return time.perf_counter() - began


def _keys(images: Tensor) -> list[bytes]:
    return [image.tobytes() for image in images.numpy()]


def _peak(who: int) -> float:
    return resource.getrusage(who).ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ("images", "text"):
        sys.exit(__doc__)
    job = images if sys.argv[1] == "images" else text
    for index, row in enumerate(job(list(map(int, sys.argv[2].split(","))), sys.argv[3:])):
        pd.DataFrame([row]).to_csv(sys.stdout, header=not index, index=False, float_format="%.5g")
        sys.stdout.flush()
