"""Memory and bookkeeping, from whole runs of the command in processes of their own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from benchmarks.timing import Result
from benchmarks.workload import images

_FALD = (
    "data=arrays model=lenet5 partition=label_skew partition.clients=20 warm_start=none "
    "sampler=fald sampler.step_size=1e-9"
)


class Cost(NamedTuple):
    gigabytes: float
    """The peak of the host's resident memory."""
    sampling: float
    bookkeeping: float
    """Seconds from the end of the warm start to the metrics, less those of sampling."""
    whole: float


def whole_runs(device: torch.device, turns: int) -> Iterator[Result]:
    """Each run is made once: memory varies little, and the times are only a check on growth."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, count, colour in (
            ("mnist", 60_000, False),
            ("tenth", 6000, False),
            ("cifar", 50_000, True),
        ):
            train, test = images(count, colour), images(200 if colour else 10_000, colour)
            arrays = {
                "x_train": train.inputs,
                "y_train": train.targets,
                "x_test": test.inputs,
                "y_test": test.targets,
            }
            np.savez(
                folder / f"{name}.npz",
                allow_pickle=False,
                **{k: v.numpy() for k, v in arrays.items()},
            )

        def cost(data: str, *overrides: str) -> Cost:
            where = f"data.file={folder / data}.npz", f"device={device}"
            return _cost(folder, *_FALD.split(), *where, *overrides)

        short, long = (cost("mnist", f"run.iterations={n}") for n in (2000, 20_000))
        few = ("run.iterations=100", "sampler.p_c=0.2", "run.thinning=20")
        vr = cost("mnist", "sampler=vr_fald_star", *few)
        many, tenth = cost("mnist", "partition.clients=200", *few), cost("tenth", *few)
        resnet = cost(
            "cifar", "model=resnet20", "sampler.batch_size=16", "run.iterations=4", "sampler.p_c=1"
        )
    share = 100 * long.bookkeeping / (long.bookkeeping + long.sampling)
    detail = f"{short.bookkeeping:.1f} s in 2,000 iterations, {long.bookkeeping:.1f} s in 20,000"
    yield Result("Evaluation, logs, draws, checkpoints: % of 20,000 of FALD", share, "", detail)
    yield Result("Sampling time: 20,000 iterations / 2,000", long.sampling / short.sampling)
    yield Result("Memory: 20,000 iterations / 2,000", long.gigabytes / short.gigabytes, "≤ 1.05")
    yield Result("Memory: 200 clients / 20", many.gigabytes / short.gigabytes, "≤ 10")
    yield Result("Memory: 60,000 examples / 6,000", short.gigabytes / tenth.gigabytes, "≤ 10")
    yield Result("Memory in GB: LeNet5, MNIST's size", max(vr.gigabytes, long.gigabytes), "≤ 2")
    yield Result("Memory in GB: ResNet-20, CIFAR-10's size", resnet.gigabytes, "≤ 4")


def regressions(device: torch.device, turns: int) -> Iterator[Result]:
    """Ten columns of one CSV file, over 20 sites, at two sizes."""
    outcomes = {
        "Logistic": ("yes", 100_000),
        "Gaussian": ("y", 100_000),
        "Cox": ("Surv(t,yes)", 10_000),
    }
    random, terms = np.random.default_rng(0), "+".join(f"x{index}" for index in range(10))
    for name, (outcome, fewer) in outcomes.items():
        costs, formula = [], f"{outcome}~{terms}" + "+strata(site)" * (name == "Cox")
        with tempfile.TemporaryDirectory() as scratch:
            for rows in (fewer, 10 * fewer):
                x = random.normal(size=(rows, 10)).round(3)
                y = (x.sum(1) / 3 + random.logistic(size=rows)).round(3)
                columns = {
                    "y": y,
                    "yes": (y > 0) * 1,
                    "t": np.exp(-y).round(3),
                    "site": np.arange(rows) % 20,
                }
                file = Path(scratch, "table.csv")
                pd.DataFrame(x).add_prefix("x").assign(**columns).to_csv(file, index=False)
                settings = [
                    "experiment=regression",
                    f"data.formula='{formula}'",
                    "data.client_column=site",
                ]
                costs.append(
                    _cost(Path(scratch), *settings, f"data.file={file}", f"device={device}")
                )
        (small, large), sizes = costs, f"{10 * fewer:,} rows / {fewer:,}"
        times = f"{large.sampling:.1f} / {small.sampling:.1f} s; the command {large.whole:.0f} s"
        yield Result(
            f"{name} regression's time: {sizes}", large.sampling / small.sampling, "≤ 12", times
        )
        memory = f"{large.gigabytes:.2f} / {small.gigabytes:.2f} GB"
        yield Result(
            f"{name} regression's memory: {sizes}", large.gigabytes / small.gigabytes, "", memory
        )


def streams(device: torch.device, turns: int) -> Iterator[Result]:
    """Image folders of 0.3 and 3 GB once decoded, whose files are links to one picture."""
    from PIL import Image

    costs, pixels = [], np.random.default_rng(0).integers(256, size=(8, 8, 3), dtype=np.uint8)
    with tempfile.TemporaryDirectory() as scratch:
        Image.fromarray(pixels).resize((224, 224)).save(picture := Path(scratch, "one.jpg"))
        for count in (2000, 20_000):
            for index in range(count):
                (folder := Path(scratch, str(count), str(index % 2))).mkdir(
                    parents=True, exist_ok=True
                )
                os.link(picture, folder / f"{index}.jpg")
            line = (
                "data=images data.size=224 data.test_fraction=0.01 model=mlp model.hidden=[2] "
                "warm_start=none sampler=fald sampler.step_size=1e-9 sampler.p_c=1 run.iterations=9"
            )
            costs.append(
                _cost(
                    Path(scratch), *line.split(), f"data.root={folder.parent}", f"device={device}"
                )
            )
    small, large = (cost.gigabytes for cost in costs)
    yield Result(
        "Memory: 20,000 streamed images / 2,000",
        large / small,
        "≤ 1.1",
        f"{large:.2f} / {small:.2f} GB",
    )


def _cost(scratch: Path, *overrides: str) -> Cost:
    run = Path(tempfile.mkdtemp(dir=scratch))
    command = [sys.executable, "-m", "fedlangevin", f"hydra.run.dir={run}", *overrides]
    with tempfile.TemporaryFile("w+") as log:
        launched = time.time()
        process = subprocess.Popen(command, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read())
    sampling = json.loads((run / "metrics.json").read_text())["sampling_seconds"]
    began, ended = (
        (run / name).stat().st_mtime for name in ("warm_start.safetensors", "metrics.json")
    )
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(usage.ru_maxrss * unit / 1e9, sampling, ended - began - sampling, ended - launched)
