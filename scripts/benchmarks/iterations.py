"""The speed of single iterations, in this process."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks import baselines
from benchmarks.timing import Result, interleave, ratio
from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.data.gaussian_clients import gaussian_clients
from fedlangevin.data.images import PixelScale
from fedlangevin.data.published import digits
from fedlangevin.federation import Federation
from fedlangevin.models import lenet5, resnet20
from fedlangevin.potentials.base import Potential
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.potentials.likelihoods import Categorical
from fedlangevin.potentials.network import NetworkPotential
from fedlangevin.potentials.predictor import Predictor
from fedlangevin.samplers import FALD, SGLD, Sampler, VRFALDStar
from fedlangevin.settings import Length

_PIXELS = PixelScale((0.3,), (0.32,))
_STEP = 1e-9


def images(count: int, colour: bool = False) -> Examples:
    """Real digits, repeated: the benchmark needs no download."""
    train = digits().train
    inputs = F.pad(train.inputs, (2,) * 4).repeat(1, 3, 1, 1) if colour else train.inputs
    rows = torch.arange(count) % len(train)
    return Examples(inputs[rows], train.targets[rows])


@dataclass
class Workload:
    module: nn.Module
    examples: Examples
    device: torch.device

    def potential(
        self, clients: int = 20, engine: str = "auto", precision: str = "full"
    ) -> NetworkPotential:
        inputs, targets = self.examples.inputs, self.examples.targets
        predictor = Predictor(
            self.module,
            Categorical(),
            inputs,
            targets,
            pixels=_PIXELS,
            engine=engine,
            precision=precision,
            device=self.device,
        )
        data = Clients(self.examples, (len(targets) // clients,) * clients, range(clients))
        return NetworkPotential(predictor, data, 1 / baselines.PRIOR_PRECISION)

    def scaled(self) -> tuple[Tensor, Tensor]:
        own = self.examples.to(self.device)
        return _PIXELS.apply(own.inputs, torch.float32), own.targets

    def plain(self, batch: int, tau: int = 1) -> baselines.PlainFALD:
        x, y = self.scaled()
        clients = list(zip(x.chunk(20), y.chunk(20), strict=True))
        return baselines.PlainFALD(self.module, clients, batch, _STEP, tau)


def started(sampler: Sampler, potential: Potential, chains: int = 1) -> Sampler:
    x = torch.zeros(potential.dimension, dtype=potential.dtype)
    if isinstance(potential, NetworkPotential):
        x = potential.predictor.model.initial[0]
    sampler.bind(potential, Federation(potential.clients), 0, Length.following(10**9))
    sampler.start(x.to(potential.device).repeat(chains, 1, 1), potential.statistics, _STEP)
    sampler.prepare()
    return sampler


def lenet(device: torch.device, turns: int) -> Iterator[Result]:
    load = Workload(lenet5(), images(60_000), device)
    potential, tenth = load.potential(), Workload(load.module, images(6000), device).potential()
    fald = started(FALD(), potential)
    x, inputs = fald.x[:, :1].clone(), tenth.data.examples.inputs
    t = interleave(
        {
            "plain": load.plain(8),
            "fald": fald.advance,
            "grouped": started(FALD(), load.potential(engine="grouped")).advance,
            "bfloat16": started(FALD(), load.potential(precision="bfloat16")).advance,
            "plain 0": load.plain(8, tau=0),
            "fald 0": started(FALD(tau=0), potential).advance,
            "vr": started(VRFALDStar(q_c=1e-12), potential).advance,
            "full": lambda: tenth.full_gradient(x),
            "predict": lambda: tenth.predictor.outputs(x[0, 0], tenth.statistics[0], inputs),
            "200": started(FALD(), load.potential(200)).advance,
            "tenth": started(FALD(), tenth).advance,
            "all full": lambda: potential.full_gradient(x),
        },
        turns,
    )
    engine, batches = potential.engine.name, len(inputs) / 160
    yield ratio(f"LeNet5 FALD, τ = 1: plain loop / auto ({engine})", t["plain"], t["fald"], "≥ 7")
    yield ratio("  plain loop / grouped engine", t["plain"], t["grouped"])
    yield ratio("  grouped engine: float32 / bfloat16", t["grouped"], t["bfloat16"])
    yield ratio("LeNet5 FALD, τ = 0: plain loop / auto", t["plain 0"], t["fald 0"], "≥ 5")
    yield ratio("VR-FALD* without refreshes / FALD", t["vr"], t["fald"], "≤ 2")
    yield ratio("Full gradient / FALD, for 160 images", t["full"] / batches, t["fald"], "≤ 1")
    yield ratio("Prediction / FALD, for 160 images", t["predict"] / batches, t["fald"], "≤ 1")
    yield ratio("FALD iteration: 200 clients / 20", t["200"], t["fald"], "≤ 10")
    yield ratio("FALD iteration: 60,000 examples / 6,000", t["fald"], t["tenth"], "≤ 10")
    yield ratio("Full gradient: 60,000 examples / 6,000", t["all full"], t["full"], "≤ 10")


def libraries(device: torch.device, turns: int) -> Iterator[Result]:
    load = Workload(lenet5(), images(60_000), device)
    arguments = (load.module, *load.scaled(), 64, _STEP)
    t = interleave(
        {
            "ours": started(SGLD(), load.potential()).advance,
            "posteriors": baselines.posteriors_sgld(*arguments),
            "blackjax": baselines.blackjax_sgld(*arguments),
        },
        turns,
    )
    yield ratio("LeNet5 SGLD, batch 64: posteriors / ours", t["posteriors"], t["ours"], "≥ 2")
    yield ratio("LeNet5 SGLD, batch 64: BlackJAX, jitted / ours", t["blackjax"], t["ours"])


def resnet(device: torch.device, turns: int) -> Iterator[Result]:
    load = Workload(resnet20(), images(4000, colour=True), device)
    potential = load.potential()
    t = interleave(
        {
            "plain": load.plain(16),
            "fald": started(FALD(batch_size=16), potential).advance,
            "bfloat16": started(FALD(batch_size=16), load.potential(precision="bfloat16")).advance,
        },
        turns,
    )
    name = f"ResNet-20 FALD: plain loop / auto ({potential.engine.name})"
    yield ratio(name, t["plain"], t["fald"], "≥ 1.5")
    yield ratio("  float32 / bfloat16", t["fald"], t["bfloat16"])


def gaussian(device: torch.device, turns: int) -> Iterator[Result]:
    means, precisions = gaussian_clients(100)
    potential = GaussianPotential(means.to(device), precisions.to(device))
    t = interleave(
        {
            "numpy": baselines.numpy_fald(means.numpy(), precisions.numpy(), _STEP),
            "ours": started(FALD(), potential, chains=100).advance,
        },
        turns,
    )
    yield ratio("Gaussian FALD, 100 chains: NumPy loop / ours", 100 * t["numpy"], t["ours"], "≥ 20")
