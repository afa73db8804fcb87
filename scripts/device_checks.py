"""What `scripts/check-device` runs. The data is made up, so nothing is downloaded.

The samplers are imported within the checks, since the gradients need fewer packages than they do.
"""

from __future__ import annotations

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from benchmarks import baselines
from benchmarks.timing import interleave
from benchmarks.workload import Workload
from torch import Tensor, nn

import fedlangevin as fl
from fedlangevin.config.settings import Length
from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.models import lenet5, resnet20
from fedlangevin.networks.batches import TensorSource
from fedlangevin.networks.network import Network
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.potentials.base import FlatPrior

Findings = Iterator[tuple[str, bool | None]]
_CLASSES = 10


class SmallViT(nn.Module):
    """Two blocks of attention over the 16 patches of an image."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.patches = nn.Conv2d(3, width, 8, stride=8)
        self.positions = nn.Parameter(0.02 * torch.randn(16, width))
        block = partial(nn.TransformerEncoderLayer, dropout=0, batch_first=True, norm_first=True)
        self.blocks = nn.Sequential(*(block(width, 2, 2 * width) for _ in range(2)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, _CLASSES))

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.patches(images).flatten(2).transpose(1, 2) + self.positions
        return self.head(self.blocks(tokens).mean(1))


@dataclass(frozen=True)
class Model:
    build: Callable[[], nn.Module]
    shape: tuple[int, int, int]
    engines: tuple[str, ...]
    """Those to compare with the CPU, besides `auto`."""
    clients_on_a_cpu: int

    def size_on(self, device: torch.device) -> Size:
        """On a GPU, each phase of a job must recur often enough to be captured and replayed."""
        return Size(self.clients_on_a_cpu, 8, 40) if device.type == "cpu" else Size(20, 16, 240)


@dataclass(frozen=True)
class Size:
    clients: int
    batch: int
    iterations: int


_MODELS = {
    "LeNet5": Model(lenet5, (1, 28, 28), ("grouped", "vmap", "loop"), 20),
    "ResNet-20": Model(resnet20, (3, 32, 32), ("grouped", "vmap", "loop"), 2),
    "A small ViT": Model(SmallViT, (3, 32, 32), ("loop",), 8),
}

Settings = dict[str, Any]
_DEFAULTS: dict[str, Settings] = {"KroneckerSGHMC": {"edition": 2}, "KroneckerFALD": {}}
_RESUMED = _DEFAULTS | {"VRFALDStar": {"p_c": 0.5, "q_c": 0.1}, "FedSGHMC": {"p_c": 0.5}}
# The steps are so small that their own bias is far below the standard error.
_EXACT: dict[str, Settings] = {
    "KroneckerSGHMC": {"step_size": 0.05, "edition": 2},
    "KroneckerFALD": {"step_size": 0.05},
    "FALD": {"step_size": 3e-4, "p_c": 1, "whiten": False, "tau": 0},
    "VRFALDStar": {"step_size": 3e-4, "p_c": 1, "whiten": False},
    "FedSGHMC": {"step_size": 4e-5, "p_c": 1, "whiten": False},
}


def images(count: int, shape: tuple[int, int, int]) -> Examples:
    """Each class is a coarse pattern under noise, which a network learns in a few steps."""
    source, labels = torch.Generator().manual_seed(0), torch.arange(count) % _CLASSES
    patterns = F.interpolate(torch.rand(_CLASSES, shape[0], 4, 4, generator=source), shape[1:])
    noise = torch.rand(count, *shape, generator=source)
    return Examples((192 * patterns[labels] + 63 * noise).byte(), labels)


def at_most(what: str, value: float | Tensor, most: float) -> tuple[str, bool]:
    return f"{what}: {float(value):.2g} (at most {most:g})", bool(value <= most)


def exact_answer(name: str, settings: Settings, device: torch.device) -> Findings:
    """A linear regression with noise of 1 on unlike clients, whose posterior is a known normal."""
    from benchmarks.iterations import started

    source, sizes, chains = torch.Generator().manual_seed(0), (6, 12, 22), 200
    x = torch.randn(40, 3, generator=source) @ torch.tensor([[1, 0.5, 0], [0, 1, 0], [0, 0, 0.7]])
    slopes = torch.tensor([-1.0, 0.0, 1.0]).repeat_interleave(torch.tensor(sizes))
    y = slopes * x[:, 0] + torch.randn(40, generator=source)
    precision = x.T @ x + 10 * torch.eye(3)
    mean, module = torch.linalg.solve(precision, x.T @ y), nn.Linear(3, 1, bias=False)
    nn.init.zeros_(module.weight)
    network = Network(module, fl.Gaussian(1.0), x, y, device=device)
    data = TensorSource(Clients(Examples(x, y), sizes, range(3)), network)
    potential, length = NetworkPotential(network, data, FlatPrior(10.0)), Length(1200, 400)
    chain = started(getattr(fl, name)(**settings), potential, chains, length, settings["step_size"])
    points = []
    while chain.iteration < length.iterations:
        point = chain.advance(length.iterations)
        if point is not None and chain.iteration > length.burn_in + 200:
            points.append(point[:, 0].clone())
    # The posterior of these is N(0, I), and the chains are independent.
    white = (torch.stack(points, 1).cpu() - mean) @ torch.linalg.cholesky(precision)
    for what, terms in (("mean", white), ("variance", white.square() - 1)):
        by_chain = terms.mean(1)
        errors = by_chain.mean(0).abs()
        standard_errors = by_chain.std(0) / math.sqrt(chains)
        # Chains that diverge have a huge standard error, which must not excuse them.
        worst = (errors / standard_errors.clamp(max=0.05)).max()
        yield at_most(f"Error of the {what}, in standard errors", worst, 4)


def gradients(model: Model, device: torch.device) -> Findings:
    """At the last of several batches, by which a CUDA graph has taken over."""
    torch.manual_seed(0)
    module, examples, last = model.build(), images(40, model.shape), 12
    host = Workload(module, examples, torch.device("cpu")).potential(2, "loop")
    x = host.network.model.initial[0][None, None]
    wanted = host.gradient(x, host.batches(0, 1, 4)(last))
    for engine in ("auto", *model.engines):
        potential = Workload(module, examples, device).potential(2, engine)
        batches = potential.batches(0, 1, 4)
        found = [potential.gradient(x.to(device), batches(k)) for k in range(last + 1)][-1].cpu()
        name = f"auto, which is {potential.engine.name}" if engine == "auto" else engine
        distance = (found - wanted).norm() / wanted.norm()
        yield at_most(f"Distance from the CPU's loop, on {name}", distance, 0.02)


def job(model: Model, name: str, device: torch.device) -> Findings:
    """A whole run of one chain, and a plain loop over the same clients with the same batches."""
    size = model.size_on(device)
    x, y = Workload(model.build(), images(size.clients * 200 + 100, model.shape), device).scaled()
    clients = list(zip(x[100:].chunk(size.clients), y[100:].chunk(size.clients), strict=True))
    began = time.perf_counter()
    run = fl.sample(
        model.build,
        [(inputs.cpu(), labels.cpu()) for inputs, labels in clients],
        getattr(fl, name)(batch_size=size.batch, **_DEFAULTS[name]),
        iterations=size.iterations,
        thinning=size.iterations // 10,
        chains=1,
        device=str(device),
        progress=False,
    )
    seconds = time.perf_counter() - began
    wrong = (run.predict(x[:100].cpu()).argmax(1).cpu() != y[:100].cpu()).float().mean()
    yield at_most("Share of new images that it gets wrong, where chance has 0.9", wrong, 0.5)
    loop = baselines.PlainFALD(model.build(), clients, size.batch, h=1e-9, tau=1)
    plain = float(np.median(interleave({"plain": loop}, turns=3)["plain"]))
    ours = run.metrics["sampling_seconds"] / size.iterations
    yield (
        f"{_beside(ours, plain)} The job took {seconds:.0f} s, for {size.iterations} "
        f"iterations of {size.clients} clients with batches of {size.batch}.",
        None,
    )


def fald_speed(model: Model, device: torch.device) -> Findings:
    """The steady pace of the paper's sampler, which does the same work as the plain loop."""
    from benchmarks.iterations import stepping

    size = model.size_on(device)
    load = Workload(model.build(), images(size.clients * 200, model.shape), device)
    ours = stepping(fl.FALD(batch_size=size.batch), load.potential(size.clients), skipped=12)
    seconds = interleave({"ours": ours, "plain": load.plain(size.batch, 1, size.clients)}, 3)
    yield _beside(float(np.median(seconds["ours"])), float(np.median(seconds["plain"]))), None


def _beside(ours: float, plain: float) -> str:
    return (
        f"An iteration takes {1e3 * ours:.1f} ms, and a plain loop's {1e3 * plain:.1f} ms: "
        f"a ratio of {plain / ours:.2f}."
    )


def resuming(name: str, device: torch.device) -> Findings:
    """The run is stopped twice, in its burn-in and among its draws."""
    sampler = getattr(fl, name)(**_RESUMED[name])
    examples, length = images(200, (1, 28, 28)), _MODELS["LeNet5"].size_on(device).iterations
    clients = list(zip((examples.inputs / 255).chunk(4), examples.targets.chunk(4), strict=True))
    options: dict[str, Any] = {"iterations": length, "thinning": length // 10, "chains": 2}
    options |= {"burn_in": length // 2, "device": str(device), "resume": True, "progress": False}
    if not sampler.trains_itself:
        options["warm_start"] = fl.FederatedWarmStart(epochs=3)

    def run_until(stop: float, folder: Path) -> fl.Run:
        return fl.sample(
            lenet5, clients, sampler, folder=folder, callbacks=lambda k, _: k >= stop, **options
        )

    with tempfile.TemporaryDirectory() as scratch:
        whole = run_until(math.inf, Path(scratch, "whole")).samples()
        for share in (0.3, 0.8):
            assert run_until(share * length, Path(scratch, "parts")).status == "interrupted"
        resumed = run_until(math.inf, Path(scratch, "parts")).samples()
    yield at_most("Distance from the draws of a whole run", (whole - resumed).abs().max(), 0)


def on(device: torch.device) -> dict[str, Callable[[], Findings]]:
    """Return the checks by name."""
    checks: dict[str, Callable[[], Findings]] = {}
    for title, model in _MODELS.items():
        checks[f"{title}, gradients"] = partial(gradients, model, device)
    for name, settings in _EXACT.items():
        checks[f"{name}, exact answer"] = partial(exact_answer, name, settings, device)
    for name in _RESUMED:
        checks[f"{name}, resumed"] = partial(resuming, name, device)
    for title, model in _MODELS.items():
        for name in _DEFAULTS:
            checks[f"{title}, {name}"] = partial(job, model, name, device)
    for title in ("LeNet5", "ResNet-20"):
        checks[f"{title}, FALD"] = partial(fald_speed, _MODELS[title], device)
    return checks
