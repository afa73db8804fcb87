"""Check the samplers on a device against exact answers and the CPU, time them, and report."""

import argparse
import platform
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from benchmarks import iterations
from torch import nn

import fedlangevin as fl
from fedlangevin.cli import messages
from fedlangevin.devices import choose_device, keep_freed_memory
from fedlangevin.errors import first_line
from fedlangevin.models import lenet5, resnet20

Finding = tuple[str, float, float]
"""What was measured, its value, and the most that passes."""


def exact_answers(device: torch.device, name: str) -> Iterator[Finding]:
    """The posterior of a mean, from observations of unit noise on unequal clients."""
    y = torch.randn(40, generator=torch.Generator().manual_seed(0)) / 2
    y += torch.tensor([-3.0, 0.0, 2.0]).repeat_interleave(torch.tensor([2, 12, 26]))
    clients, precision = [(torch.ones(len(own), 1), own) for own in y.split([2, 12, 26])], 50
    model, mean = nn.Linear(1, 1, bias=False), float(y.sum()) / precision
    nn.init.constant_(model.weight, mean)
    shared: dict[str, Any] = {"p_c": 1, "whiten": False, "step_size": 0.02 / precision}
    with_momentum: dict[str, Any] = shared | {"step_size": 0.002 / precision}
    for sampler in (
        fl.FALD(tau=0, **shared),
        fl.VRFALDStar(**shared),
        fl.FedSGHMC(**with_momentum),
    ):
        run = fl.sample(
            model,
            clients,
            sampler,
            likelihood=fl.Gaussian(1.0),
            prior_variance=0.1,
            warm_start=None,
            chains=200,
            iterations=1200,
            burn_in=200,
            thinning=50,
            device=name,
        )
        centred = run.samples()[..., 0].double() - mean
        for what, terms in (("mean", centred), ("variance", centred.square() - 1 / precision)):
            by_chain = terms.mean(1)
            error = abs(by_chain.mean()) / (by_chain.std() / len(by_chain) ** 0.5)
            yield (
                f"{type(sampler).__name__}: error of the {what}, in standard errors",
                float(error),
                4,
            )


def engines(device: torch.device, name: str) -> Iterator[Finding]:
    """At the last of several batches, by which a CUDA graph has taken over."""
    for build, colour in ((lenet5, False), (resnet20, True)):
        module, examples = build(), iterations.images(40, colour)
        host = iterations.Workload(module, examples, torch.device("cpu")).potential(2, "loop")
        x = host.network.model.initial[0][None, None]
        wanted = host.gradient(x, host.batches(0, 1, 4)(12))
        for engine in ("grouped", "vmap", "loop"):
            potential = iterations.Workload(module, examples, device).potential(2, engine)
            batches = potential.batches(0, 1, 4)
            found = [potential.gradient(x.to(device), batches(k)) for k in range(13)][-1].cpu()
            error = float((found - wanted).norm() / wanted.norm())
            yield f"{build.__name__}, {engine}: gradient's distance from the CPU's", error, 0.02


def resuming(device: torch.device, name: str) -> Iterator[Finding]:
    examples = iterations.images(200)
    clients = list(zip((examples.inputs / 255).chunk(4), examples.targets.chunk(4), strict=True))
    for sampler in (fl.VRFALDStar(p_c=0.5, q_c=0.1), fl.FedSGHMC()):
        options: dict[str, Any] = {"burn_in": 40, "thinning": 10, "device": name, "resume": True}
        options["warm_start"] = fl.FederatedWarmStart(epochs=3)
        with tempfile.TemporaryDirectory() as scratch:
            whole, _, resumed = (
                fl.sample(
                    lenet5, clients, sampler, iterations=n, folder=Path(scratch, run), **options
                ).samples()
                for run, n in (("whole", 100), ("parts", 70), ("parts", 100))
            )
        yield (
            f"{type(sampler).__name__}: a resumed run's distance from a whole one",
            float((whole - resumed).abs().max()),
            0,
        )


def report(name: str, turns: int) -> bool:
    device, has_passed = choose_device(name), True
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    lines = [f"{device} ({card}), torch {torch.__version__}, Python {platform.python_version()}"]
    for check in (exact_answers, engines, resuming):
        try:
            for what, value, most in check(device, name):
                lines.append(
                    f"{'ok' if value <= most else 'FAILED':7}{what}: {value:.2g} (at most {most:g})"
                )
                has_passed &= value <= most
        except Exception as error:  # The other checks still say something.
            lines.append(f"FAILED {check.__name__}: {type(error).__name__}, {first_line(error)}")
            has_passed = False
    print(*lines, sep="\n", flush=True)
    if turns:
        print("Speed; the targets are a CPU's.")
        for part in (iterations.lenet, iterations.resnet):
            print(*part(device, turns), sep="\n", flush=True)
    return has_passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/check-device", description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--turns", type=int, default=3, help="of the benchmark; 0 leaves it out")
    arguments = parser.parse_args()
    keep_freed_memory()
    torch.manual_seed(0)
    with messages.without_traceback():
        sys.exit(not report(arguments.device, arguments.turns))
