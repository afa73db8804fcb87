"""Runs on a real federation of four sites on this machine."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.relay import Relay
from benchmarks.timing import Result, ratio
from fedlangevin.cli.launch import launch
from fedlangevin.cli.main import composed
from fedlangevin.data.published import mnist
from fedlangevin.deploy import kits, local
from fedlangevin.deploy.federation import Federation

_HEART = (
    "data.formula=disease ~ age + sex + C(cp) + trestbps + chol + I(chol == 0) + fbs + C(restecg)"
    " + thalach + exang + oldpeak"
)
_ROUNDS = 300


def deployed(device: torch.device, turns: int) -> Iterator[Result]:
    if "FEDLANGEVIN_TEST_DATA" not in os.environ:
        sys.exit("Set FEDLANGEVIN_TEST_DATA to a folder that holds MNIST and tables/heart.")
    data = Path(os.environ["FEDLANGEVIN_TEST_DATA"])
    with tempfile.TemporaryDirectory() as scratch:
        yield from _round_trips(Path(scratch, "small"))
        files = f"data.file={data}/tables/heart/*.csv"
        for delay in (0, 0.05):
            began = time.perf_counter()
            metrics, _ = _run(["experiment=regression", files, "data.missing=[-9]", _HEART], delay)
            name = f"Seconds for four hospitals' table, {1e3 * delay:.0f} ms each way"
            yield Result(
                name, time.perf_counter() - began, "≤ 120", f"R-hat {metrics['r_hat']:.3f}"
            )
        yield _lenet(Path(scratch, "mnist"), data)


def masked(device: torch.device, turns: int) -> Iterator[Result]:
    """A round with secure aggregation, beside one without."""
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2000, 1, 28, 28)).astype(np.float32), random.integers(10, size=2000)
    models = {
        "FALD, 110 parameters": (x[:, 0, 0, :10], "model=linear sampler=fald sampler.p_c=1"),
        "the default sampler, LeNet5": (x, "model=lenet5"),
    }
    for name, (inputs, settings) in models.items():
        with tempfile.TemporaryDirectory() as scratch:
            line = _sites(Path(scratch, "sites"), inputs, y, np.arange(2000) % 5)
            line += [*settings.split(), "run.iterations=100"]
            hidden, plain = (
                _run([*line, f"run.secure_aggregation={is_on}"], 0)[0] for is_on in (True, False)
            )
        times = hidden["sampling_seconds"] / plain["sampling_seconds"]
        detail = f"{hidden['bytes_up'] / plain['bytes_up']:.1f} times the bytes"
        yield Result(f"A masked round / a plain one: {name}", times, "≤ 1.3", detail)


def _round_trips(root: Path) -> Iterator[Result]:
    x = np.random.default_rng(0).normal(size=(500, 10)).astype(np.float32)
    line = _sites(root, x, (x[:, 0] > 0) * 1, np.arange(500) % 5)
    line += f"model=logistic sampler=fald sampler.p_c=1 run.iterations={_ROUNDS}".split()
    work = _run(line)[0]["sampling_seconds"] / _ROUNDS
    for name, period in (("as it comes", None), ("every 10 ms", 0.01)):
        with _timing_the_engine(root / "seconds.json", period):
            _run(line, 0)
        t = {k: np.array(v) for k, v in json.loads((root / "seconds.json").read_text()).items()}
        direct = t["direct"][-_ROUNDS:]
        yield ratio(
            f"FLARE's empty round trip: polling {name} / direct", t["polled"], np.median(direct)
        )
        if period is None:
            yield ratio(
                "A round / (direct round trip + work)",
                t["round"][-_ROUNDS:],
                direct + work,
                "≤ 1.5",
            )


def _timing_the_engine(results: Path, period: float | None) -> ExitStack:
    write, stack = kits.JobFolder.write, ExitStack()

    def write_with_polling(job: kits.JobFolder, *arguments: Any) -> None:
        write(job, *arguments)
        files = [job.path / f"app/config/config_fed_{side}.json" for side in ("server", "client")]
        server, client = (json.loads(file.read_text()) for file in files)
        server["workflows"][0]["args"]["period"] = period or 0.2
        if period:
            server["server"] = {"task_request_interval": period}
            client["default_task_fetch_interval"] = period
        for file, content in zip(files, (server, client), strict=True):
            file.write_text(json.dumps(content))

    stack.enter_context(patch.object(kits.JobFolder, "write", write_with_polling))
    stack.enter_context(patch.dict(os.environ, ROUND_TRIPS=str(results)))
    names = {kind.upper(): f"benchmarks.round_trips.{kind}" for kind in ("Controller", "Executor")}
    stack.enter_context(patch.multiple(kits, **names))  # type: ignore[call-overload]
    return stack


def _lenet(root: Path, data: Path) -> Result:
    images = mnist(str(data))
    x, y = (
        torch.cat([getattr(p, name) for p in (images.train, images.test)]).numpy()
        for name in ("inputs", "targets")
    )
    rows = np.arange(len(y))
    # Half of the images go to the site that their label picks.
    site = np.where(rows < len(images.train), np.where(rows % 2, y, rows // 2) % 4, 4)
    line = "model=lenet5 sampler=fed_sghmc warm_start.epochs=2 run.iterations=2000"
    line += " sampler.temperature=0.05"
    began = time.perf_counter()
    metrics, wire = _run([*_sites(root, x, y, site), *line.split()], 0)
    counted = sum(v for name, v in metrics.items() if "bytes_" in name and "total" not in name)
    seconds = time.perf_counter() - began
    detail = f"{wire / 1e6:.0f} MB, {metrics['total_rounds']} rounds, {seconds:.0f} s, "
    detail += f"accuracy {metrics['accuracy']:.4f}"
    return Result("LeNet5 on MNIST: bytes on the wire / reported", wire / counted, "≤ 1.1", detail)


def _sites(root: Path, x: np.ndarray, y: np.ndarray, site: np.ndarray) -> list[str]:
    root.mkdir()
    for index, name in enumerate([*(f"client_{i}" for i in range(4)), "test"]):
        np.savez(root / name, x=x[site == index], y=y[site == index])
    return ["data=sites", f"data.root={root}", "partition.clients=4", "device=cpu"]


def _run(overrides: list[str], delay: float | None = None) -> tuple[dict[str, Any], int]:
    """The metrics and the sites' bytes: deployed with this delay, or else in this process."""
    relays = []

    class Relayed(Federation):
        def route(self) -> dict[str, Any]:
            relays.append(Relay(self.port, delay or 0))
            return {"connect_to": {"host": "127.0.0.1", "port": relays[-1].port}}

    config = composed(
        [
            *overrides,
            "warm_start.cache=null",
            f"transport={'auto' if delay is None else 'deployed'}",
        ]
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(local, "Federation", Relayed),
        redirect_stdout(sys.stderr),
    ):
        return launch(config, [], Path(folder), 0), sum(relay.bytes for relay in relays)
