"""The default run beside a pooled ensemble in plain PyTorch. Both run to their end, once."""

import math
import os
import time
from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F

import fedlangevin as fl
from benchmarks.baselines import pooled_network
from benchmarks.timing import Result
from fedlangevin.data.partitions import label_skew
from fedlangevin.data.published import fashion_mnist
from fedlangevin.models import lenet5
from fedlangevin.runs.ensemble import member_count

_RATES_AND_DECAYS = {6000: (0.03, 1.0), 60_000: (0.01, 0.3)}
"""What the pooled baseline's pilots chose on held-out images, by the number of training images."""


def time_to_nll(
    device: torch.device, turns: int, images: int = 60_000, iterations: int | None = None
) -> Iterator[Result]:
    """LeNet5 on Fashion-MNIST. The ensemble makes as many passes, and its tuning is free."""
    data, random = (
        fashion_mnist(os.environ.get("FEDLANGEVIN_TEST_DATA", "data")),
        np.random.default_rng(0),
    )
    train = data.train[random.permutation(len(data.train))[:images]]
    (x, y), test = (
        ((part.inputs / 255 - 0.286) / 0.353, part.targets) for part in (train, data.test)
    )
    owners = torch.from_numpy(label_skew(y.numpy(), random, 20))
    clients = [(x[owners == client], y[owners == client]) for client in range(20)]
    # This builds the kernels, which is done once on a machine.
    fl.sample(lenet5, clients, iterations=2, device=str(device), progress=False)

    curve: list[tuple[float, float]] = []

    def note(_: int, scalars: dict[str, float]) -> None:
        curve.append((time.perf_counter() - began, scalars.get("average/nll", math.inf)))

    began = time.perf_counter()
    metrics = fl.sample(
        lenet5, clients, test=test, iterations=iterations, device=str(device), callbacks=note
    ).metrics
    ours = time.perf_counter() - began
    curve.append((ours, metrics["nll"]))

    passes, dimension = metrics["total_passes"], sum(p.numel() for p in lenet5().parameters())
    count = member_count(passes, len(y), dimension)
    nearest = min(_RATES_AND_DECAYS, key=lambda size: abs(math.log(size / len(y))))
    began = time.perf_counter()
    recipe = x.to(device), y.to(device), passes / count, *_RATES_AND_DECAYS[nearest]
    members = [pooled_network(lenet5(), *recipe) for _ in range(count)]
    with torch.no_grad():
        average = torch.stack([member(test[0].to(device)).softmax(1) for member in members]).mean(0)
    wanted = float(F.nll_loss(average.log().cpu(), test[1]))
    plain = time.perf_counter() - began

    reached = next((seconds for seconds, nll in curve if nll <= wanted), math.inf)
    when = f"{reached:.0f} / {plain:.0f} s" if math.isfinite(reached) else "never reached"
    yield Result(
        f"Time to a pooled ensemble's NLL, {len(y):,} images: ours / plain",
        reached / plain,
        "≤ 0.5",
        f"{when}; NLL {wanted:.4f}",
    )
    yield Result(
        f"  the whole run / the {count} pooled networks",
        ours / plain,
        detail=f"{ours:.0f} / {plain:.0f} s; NLL {metrics['nll']:.4f} / {wanted:.4f}; "
        f"{passes:.0f} passes each",
    )
