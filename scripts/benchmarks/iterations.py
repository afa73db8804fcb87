"""The speed of single iterations, in this process."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks import baselines, peak
from benchmarks.peer import pfl_fald
from benchmarks.timing import Result, interleave, ratio
from fedlangevin.config.settings import Length
from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.data.gaussian_clients import gaussian_clients
from fedlangevin.data.images import PixelScale
from fedlangevin.data.published import digits
from fedlangevin.federation.in_process import InProcess
from fedlangevin.models import lenet5, resnet20
from fedlangevin.networks.batches import TensorSource
from fedlangevin.networks.engines.choice import EngineConfig
from fedlangevin.networks.likelihoods import Categorical
from fedlangevin.networks.network import Network
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.potentials.base import FlatPrior, Potential
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.samplers import FALD, SGLD, FedSGHMC, KroneckerSGHMC, Sampler, VRFALDStar
from fedlangevin.samplers.kronecker import rules as kronecker_rules
from fedlangevin.samplers.runtime.chain import Chain
from fedlangevin.samplers.runtime.plan import Plan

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
        network = Network(
            self.module,
            Categorical(),
            inputs,
            targets,
            pixels=_PIXELS,
            computing=EngineConfig(engine, precision),
            device=self.device,
        )
        data = Clients(self.examples, (len(targets) // clients,) * clients, range(clients))
        prior = FlatPrior(baselines.PRIOR_PRECISION)
        return NetworkPotential(network, TensorSource(data, network), prior)

    def scaled(self) -> tuple[Tensor, Tensor]:
        placed = self.examples.to(self.device)
        return _PIXELS.apply(placed.inputs, torch.float32), placed.targets

    def plain(self, batch: int, tau: int = 1) -> baselines.PlainFALD:
        x, y = self.scaled()
        clients = list(zip(x.chunk(20), y.chunk(20), strict=True))
        return baselines.PlainFALD(self.module, clients, batch, _STEP, tau)


def stepping(
    sampler: Sampler, potential: Potential, chains: int = 1, burn_in: int = 0, skipped: int = 0
) -> Callable[[], object]:
    """One iteration a call after the `skipped` ones, and so one order each: a run sends fewer."""
    x = torch.zeros(potential.dimension, dtype=potential.dtype)
    if isinstance(potential, NetworkPotential):
        x = potential.network.model.initial[0]
    transport = InProcess()
    transport.attach(potential)
    plan = Plan(
        seed=0,
        chains=chains,
        length=Length(10**9, burn_in).filled_in(),
        sizes=potential.sizes,
        prior=potential.prior,
        statistics=potential.statistics,
        layers=potential.layers,
        shapes=potential.shapes,
    )
    chain = Chain(sampler, transport, plan)
    chain.start(x.to(potential.device).repeat(chains, 1, 1), 1.0 if sampler.tunes_itself else _STEP)
    chain.prepare()
    while chain.iteration < skipped:
        chain.advance(skipped)
    return lambda: chain.advance(chain.iteration + 1)


def lenet(device: torch.device, turns: int) -> Iterator[Result]:
    load = Workload(lenet5(), images(60_000), device)
    potential, tenth = load.potential(), Workload(load.module, images(6000), device).potential()
    fald = stepping(FALD(), potential)
    x, inputs = potential.network.model.initial[0].to(device)[None, None], tenth.data()[0]
    t = interleave(
        {
            "plain": load.plain(8),
            "fald": fald,
            "grouped": stepping(FALD(), load.potential(engine="grouped")),
            "bfloat16": stepping(FALD(), load.potential(precision="bfloat16")),
            "plain 0": load.plain(8, tau=0),
            "fald 0": stepping(FALD(tau=0), potential),
            "vr": stepping(VRFALDStar(q_c=1e-12), potential),
            "momentum": stepping(FedSGHMC(step_size=_STEP, p_c=baselines.P_C), potential),
            "tuned": stepping(FedSGHMC(p_c=baselines.P_C), potential, burn_in=300, skipped=300),
            "full": lambda: tenth.full_gradient(x),
            "predict": lambda: tenth.network.outputs(x[0, 0], tenth.statistics[0], inputs),
            "200": stepping(FALD(), load.potential(200)),
            "tenth": stepping(FALD(), tenth),
            "all full": lambda: potential.full_gradient(x),
            "peak": peak.product(device),
        },
        turns,
    )
    engine, batches = potential.engine.name, len(inputs) / 160
    yield ratio(f"LeNet5 FALD, τ = 1: plain loop / auto ({engine})", t["plain"], t["fald"], "≥ 12")
    yield ratio("  plain loop / grouped engine", t["plain"], t["grouped"])
    yield ratio("  grouped engine: float32 / bfloat16", t["grouped"], t["bfloat16"])
    yield ratio("LeNet5 FALD, τ = 0: plain loop / auto", t["plain 0"], t["fald 0"], "≥ 8")
    yield ratio("VR-FALD* without refreshes / FALD", t["vr"], t["fald"], "≤ 1.7")
    yield ratio(
        "FedSGHMC at FALD's p_c, with a given step / FALD", t["momentum"], t["fald"], "≤ 1.25"
    )
    yield ratio("  the same, self-tuned and with 4-bit rounds", t["tuned"], t["fald"], "≤ 1.25")
    yield ratio("Full gradient / FALD, for 160 images", t["full"] / batches, t["fald"], "≤ 1")
    yield ratio("Prediction / FALD, for 160 images", t["predict"] / batches, t["fald"], "≤ 1")
    yield ratio("FALD iteration: 200 clients / 20", t["200"], t["fald"], "≤ 10")
    yield ratio("FALD iteration: 60,000 examples / 6,000", t["fald"], t["tenth"], "≤ 10")
    yield ratio("Full gradient: 60,000 examples / 6,000", t["all full"], t["full"], "≤ 10")
    gradients = {
        "plain": 1,
        "fald": 1,
        "grouped": 1,
        "fald 0": 1,
        "vr": 2,
        "momentum": 1,
        "tuned": 1,
    }
    yield from peak.shares("LeNet5", t, gradients, load.module, load.scaled()[0][:160])


def ensemble(device: torch.device, turns: int) -> Iterator[Result]:
    """The default run's rounds, beside the steps of six pooled networks of 20 passes each."""
    load = Workload(lenet5(), images(60_000), device)
    potential, batch = load.potential(), 160
    chains = kronecker_rules.chains(potential.sizes, potential.dimension)
    rounds = kronecker_rules.rounds(potential.sizes, potential.dimension)
    work = {
        "plain": baselines.adamw(load.module, *load.scaled(), batch),
        "training": stepping(KroneckerSGHMC(), potential, chains, burn_in=10**8, skipped=10),
        "sampling": stepping(KroneckerSGHMC(), potential, chains, burn_in=10, skipped=11),
    }
    # Ten rounds are a whole cycle of the metric's refreshes.
    t = interleave({k: lambda w=w: [w() for _ in range(10)] for k, w in work.items()}, turns)  # type: ignore[misc]
    share = kronecker_rules.burn_in(rounds, potential.dimension) / rounds
    ours = rounds * (share * t["training"] + (1 - share) * t["sampling"]) / 10
    theirs = 6 * 20 * len(load.examples) / batch * t["plain"] / 10
    yield ratio("The default run / six pooled networks in plain PyTorch", ours, theirs, "≤ 0.5")
    yield ratio("  a round of burn-in / one of sampling", t["training"] / 10, t["sampling"] / 10)


def libraries(device: torch.device, turns: int) -> Iterator[Result]:
    load = Workload(lenet5(), images(60_000), device)
    arguments = (load.module, *load.scaled(), 64, _STEP)
    t = interleave(
        {
            "ours": stepping(SGLD(), load.potential()),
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
            "fald": stepping(FALD(batch_size=16), potential),
            "bfloat16": stepping(FALD(batch_size=16), load.potential(precision="bfloat16")),
            "peak": peak.product(device),
        },
        turns,
    )
    name = f"ResNet-20 FALD: plain loop / auto ({potential.engine.name})"
    yield ratio(name, t["plain"], t["fald"], "≥ 1.7")
    yield ratio("  float32 / bfloat16", t["fald"], t["bfloat16"])
    yield from peak.shares(
        "ResNet-20", t, {"plain": 1, "fald": 1}, load.module, load.scaled()[0][:320]
    )


def peer(device: torch.device, turns: int) -> Iterator[Result]:
    load, steps = Workload(lenet5(), images(60_000), device), round(1 / baselines.P_C)
    x, y = load.scaled()
    ours = stepping(FALD(schedule="periodic"), load.potential())
    t = interleave(
        {
            "ours": lambda: [ours() for _ in range(steps)],
            "pfl": pfl_fald(
                load.module, list(zip(x.chunk(20), y.chunk(20), strict=True)), 8, steps, _STEP
            ),
        },
        turns,
    )
    yield ratio(
        f"LeNet5 FALD, a round of {steps} steps: pfl's simulator / ours", t["pfl"], t["ours"]
    )


def gaussian(device: torch.device, turns: int) -> Iterator[Result]:
    means, precisions = gaussian_clients(100)
    potential = GaussianPotential(means.to(device), precisions.to(device))
    t = interleave(
        {
            "numpy": baselines.numpy_fald(means.numpy(), precisions.numpy(), _STEP),
            "ours": stepping(FALD(), potential, chains=100),
        },
        turns,
    )
    yield ratio("Gaussian FALD, 100 chains: NumPy loop / ours", 100 * t["numpy"], t["ours"], "≥ 20")
