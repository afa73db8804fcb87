"""The speed of single iterations, in this process."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from benchmarks import baselines, peak
from benchmarks.peer import pfl_fald, pfl_fedavg
from benchmarks.timing import Result, interleave, ratio
from benchmarks.workload import STEP, Workload, images
from fedlangevin.config.settings import Length
from fedlangevin.data.gaussian_clients import gaussian_clients
from fedlangevin.federation.in_process import InProcess
from fedlangevin.models import lenet5, resnet20
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.potentials.base import FlatPrior, Potential
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.samplers import FALD, SGLD, FedAvg, FedSGHMC, Sampler, VRFALDStar
from fedlangevin.samplers.runtime.chain import Chain
from fedlangevin.samplers.runtime.plan import Plan


def started(
    sampler: Sampler, potential: Potential, chains: int, length: Length, step: float
) -> Chain:
    """A chain at the model's first weights, with no folder, curves or checkpoints."""
    x = torch.zeros(potential.dimension, dtype=potential.dtype)
    if isinstance(potential, NetworkPotential):
        x = potential.network.model.initial[0]
    transport = InProcess()
    transport.attach(potential)
    plan = Plan(
        seed=0,
        chains=chains,
        length=length.filled_in(),
        sizes=potential.sizes,
        prior=potential.prior,
        statistics=potential.statistics,
        layers=potential.layers,
        shapes=potential.shapes,
    )
    chain = Chain(sampler, transport, plan)
    chain.start(x.to(potential.device).repeat(chains, 1, 1), step)
    chain.prepare()
    return chain


def stepping(
    sampler: Sampler, potential: Potential, chains: int = 1, burn_in: int = 0, skipped: int = 0
) -> Callable[[], object]:
    """One iteration a call after the `skipped` ones, and so one order each: a run sends fewer."""
    step = 1.0 if sampler.tunes_itself else STEP
    chain = started(sampler, potential, chains, Length(10**9, burn_in), step)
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
            "momentum": stepping(FedSGHMC(step_size=STEP, p_c=baselines.P_C), potential),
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


def libraries(device: torch.device, turns: int) -> Iterator[Result]:
    load = Workload(lenet5(), images(60_000), device)
    arguments = (load.module, *load.scaled(), 64, STEP)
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
    yield ratio(name, t["plain"], t["fald"], "≥ 2.5")
    yield ratio("  float32 / bfloat16", t["fald"], t["bfloat16"])
    yield from peak.shares(
        "ResNet-20", t, {"plain": 1, "fald": 1}, load.module, load.scaled()[0][:320]
    )


def our_fedavg(
    potential: Potential, batch: int, steps: int, rate: float
) -> Callable[[], Tensor | None]:
    """A round a call, of plain SGD with no prior, as on pfl."""
    sampler = FedAvg(textbook=True, step_size=rate, local_steps=steps, batch_size=batch)
    without_prior = potential.given(FlatPrior(0.0), potential.statistics)
    chain = started(sampler, without_prior, 1, Length(10**9, 0), rate)
    return lambda: chain.advance(chain.iteration + steps)


def peer(device: torch.device, turns: int) -> Iterator[Result]:
    load, steps = Workload(lenet5(), images(60_000), device), round(1 / baselines.P_C)
    potential, clients, rate = load.potential(), load.divided(), 0.01
    fald = stepping(FALD(schedule="periodic"), potential)
    t = interleave(
        {
            "fedavg": our_fedavg(potential, 32, steps, rate),
            "pfl's fedavg": pfl_fedavg(load.module, clients, 32, steps, rate),
            "fald": lambda: [fald() for _ in range(steps)],
            "pfl's fald": pfl_fald(load.module, clients, 8, steps, STEP),
        },
        turns,
    )
    measure = f"a round of {steps} steps: pfl's simulator / ours"
    yield ratio(f"LeNet5 FedAvg, {measure}", t["pfl's fedavg"], t["fedavg"], "≥ 5")
    yield ratio(f"LeNet5 FALD, {measure}", t["pfl's fald"], t["fald"])


def gaussian(device: torch.device, turns: int) -> Iterator[Result]:
    means, precisions = gaussian_clients(100)
    potential = GaussianPotential(means.to(device), precisions.to(device))
    loops = [baselines.numpy_fald(means.numpy(), precisions.numpy(), STEP) for _ in range(100)]
    t = interleave(
        {
            "numpy": lambda: [loop() for loop in loops],
            "ours": stepping(FALD(), potential, chains=100),
        },
        turns,
    )
    yield ratio("Gaussian FALD, 100 chains: NumPy loop / ours", t["numpy"], t["ours"], "≥ 20")
