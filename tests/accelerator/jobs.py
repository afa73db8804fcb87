"""Whole jobs on the simulated accelerator. tests/test_devices.py runs this file."""

import logging
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import fedlangevin as fl
from fedlangevin import api, graphs
from fedlangevin.cli import launch
from fedlangevin.data.images import PixelScale
from fedlangevin.models import lenet5, resnet20
from fedlangevin.networks.virtual_batch import VirtualBatch
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.runs.reading import stored_model
from fedlangevin.theory.stationary import fald_moments
from tests.accelerator.device import DEVICE, running
from tests.potentials import test_engines
from tests.samplers.test_every_sampler import SAMPLERS, every_sampler, images_on
from tests.small_problems import (
    assert_moments,
    draws,
    network,
    plan_for,
    random_clients,
    started,
    unequal_gaussians,
)

SHORT = {"iterations": 12, "burn_in": 2, "warm_start": None}


@pytest.fixture
def accelerator(monkeypatch):
    """It stands in for `device=cuda`."""
    for module in (api, launch, stored_model):
        monkeypatch.setattr(
            module,
            "choose_device",
            lambda name, turn=0: torch.device("cpu") if name == "cpu" else DEVICE,
        )
    with running() as simulated:
        monkeypatch.setitem(graphs.CAPTURES, DEVICE.type, simulated.capture)
        yield simulated


def clients(classes=3):
    torch.manual_seed(0)
    return [(torch.randn(size, 4), torch.randint(classes, (size,))) for size in (9, 14)]


def cold(**settings):
    """The device draws other noise than a CPU, so chains compare only without any."""
    return fl.FALD(step_size=1e-2, temperature=0, p_c=1, batch_size=4, **settings)


@pytest.mark.parametrize(
    "settings",
    [
        *(
            f"sampler={name}"
            for name in ("fald", "sgld", "psgld", "lsd", "qlsd", "qlsd_pp", "dglmc")
        ),
        "sampler=fsgld sampler.surrogate_steps=4",
        "sampler=hmc sampler.leapfrog_steps=2",
        "sampler=vr_fald_star sampler.tau=0.5 sampler.participation=0.7 warm_start=federated",
        "sampler=fed_sghmc warm_start=federated warm_start.bits=4 evaluation.ensemble=true",
        "sampler=sghmc warm_start=pooled",
        "sampler=kronecker_sghmc warm_start=kronecker chains=2",
        "sampler=private_fald sampler.step_size=1e-4",
    ],
)
def test_a_job_runs_predicts_and_resumes(settings, accelerator, blobs, command):
    accelerator.has_float64 = False
    line = (
        f"{blobs} model=mlp model.hidden=[3] partition.clients=2 warm_start=none device=cuda "
        "warm_start.epochs=1 run.burn_in=2 run.thinning=2 run.log_every=8 sampler.step_size=1e-4 "
    ) + settings
    if "private" in settings:
        pytest.importorskip("opacus")
        line = line.replace("warm_start.epochs=1", "")
    command(line, "run.iterations=12 hydra.run.dir=parts")
    run = fl.load_run("parts")
    inputs = torch.linspace(-2, 2, 8).view(2, 4)
    on_the_host = fl.load_run("parts", device="cpu").predict(inputs)
    torch.testing.assert_close(run.predict(inputs), on_the_host, atol=1e-5, rtol=0)
    assert run.samples().std(1).max() > 0 and accelerator.counts["compute"] > 100
    command("resume=parts run.iterations=18")
    command(line, "run.iterations=18 hydra.run.dir=whole")
    assert torch.equal(fl.load_run("parts").samples(), fl.load_run("whole").samples())


@pytest.mark.parametrize(
    "settings", ["kronecker_fald sampler.temperature=0", "fedavg", "scaffold sampler.step_size=0.1"]
)
def test_local_steps_within_a_budget_are_the_host_s(settings, accelerator, blobs, command):
    accelerator.has_float64 = False
    line = f"{blobs} model=mlp model.hidden=[3] partition.clients=2 chains=1 sampler={settings}"
    for device in ("cpu", "cuda"):
        command(
            line,
            "sampler.local_steps=1 run.iterations=6 run.rounds=9",
            f"device={device} hydra.run.dir={device}",
        )
    assert accelerator.counts["compute"] > 100
    torch.testing.assert_close(
        *(fl.load_run(d).samples() for d in ("cpu", "cuda")), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    "line, needs_float64",
    [
        ("experiment=gaussian chains=2 partition.clients=3", True),
        ("experiment=titanic warm_start.epochs=1", False),
        ("{patients} model=logistic", True),
        (
            "{patients} model=mlp model.hidden=[3] warm_start.epochs=1 sampler.temperature=auto",
            False,
        ),
        (
            "{patients} data.target=age likelihood=gaussian likelihood.noise_std=learned "
            "model=mlp sampler=sgd warm_start=none",
            False,
        ),
        (
            "experiment=regression data.file=patients.csv data.formula=outcome~age+(1|site)",
            True,
        ),
    ],
)
def test_the_other_kinds_of_job(line, needs_float64, accelerator, patients, command):
    line = line.format(patients=patients) + " run.iterations=24 run.thinning=4 run.log_every=12"
    line += " sampler.p_c=1" * (not needs_float64 or "gaussian" in line)
    accelerator.has_float64 = needs_float64
    command(line, "device=cuda hydra.run.dir=run")
    assert fl.load_run("run").samples().isfinite().all()
    accelerator.has_float64 = False
    if needs_float64:
        assert "float64, which simulated lacks" in command(line, "device=cuda", status=2)


class Masked(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)
        self.mask, self.more = torch.tensor([1.0, 0, 1, 1]), {"shifts": [torch.arange(3.0)]}

    def forward(self, x):
        return super().forward(x * self.mask) + self.more["shifts"][0]


WEIGHTS = torch.tensor([1.0, 2.0, 0.5])


class Weighted(fl.Categorical):
    def nll(self, outputs, targets):
        return super().nll(outputs, targets) * WEIGHTS[targets]


def normalised():
    return nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.ReLU(), nn.Linear(5, 3))


@pytest.mark.parametrize(
    "build, likelihood",
    [
        (Masked, None),
        (normalised, fl.Categorical(class_weights=WEIGHTS)),
        (normalised, nn.CrossEntropyLoss(WEIGHTS, reduction="none")),
        (normalised, lambda outputs, y: F.cross_entropy(outputs, y, WEIGHTS, reduction="none")),
        (normalised, lambda outputs: torch.distributions.Categorical(logits=outputs * WEIGHTS)),
        (normalised, Weighted()),
    ],
)
def test_a_user_s_own_tensors_come_along(build, likelihood, accelerator):
    data = clients()
    options = SHORT | {"warm_start": fl.FederatedWarmStart(epochs=1), "likelihood": likelihood}
    host, device = (
        fl.sample(build, data, cold(), test=data[0], device=d, **options) for d in ("cpu", "cuda")
    )
    torch.testing.assert_close(device.samples(), host.samples(), atol=1e-4, rtol=1e-4)
    assert device.metrics["nll"] == pytest.approx(host.metrics["nll"], abs=1e-4)


def test_a_virtual_batch_needs_no_float64(accelerator):
    accelerator.has_float64 = False
    data, sampler = clients(), fl.KroneckerSGHMC(temperature=0)
    model = nn.Sequential(nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 2, 3), nn.Flatten(), *normalised())
    run = fl.sample(model, data, sampler, test=data[0], device="cuda", **SHORT)
    assert "of a virtual batch" in repr(run) and run.predict(data[0][0]).isfinite().all()


def test_without_float64_data_is_rounded_and_a_model_is_refused(accelerator):
    accelerator.has_float64 = False
    data = [(x.double(), x.double().sum(1)) for x, _ in clients()]
    options = SHORT | {"likelihood": fl.Gaussian(1.0), "test": data[0], "device": "cuda"}
    assert fl.sample(nn.Linear(4, 1), data, cold(), **options).predict(data[0][0]).isfinite().all()
    with pytest.raises(fl.InputError, match=r"lacks: call model.float"):
        fl.sample(nn.Linear(4, 1).double(), data, cold(), **options)


def test_the_device_s_noise_has_the_right_scale(accelerator):
    host, settings = unequal_gaussians(), {"p_c": 0.5, "tau": 0.5}
    potential = GaussianPotential(host.means.to(DEVICE), host.precisions.to(DEVICE))
    points = draws(
        fl.FALD(step_size=0.04, schedule="periodic", **settings), potential, 600, 160, 60
    )
    assert_moments(points.cpu(), *fald_moments(host, h=0.04, periodic=True, **settings))


def cost_of_a_step(accelerator, sampler, build=lenet5):
    data, scale = random_clients((1, 12, 12), pixels=True), PixelScale((0.5,), (0.3,))
    chain = started(sampler, network(build((1, 12, 12), 3), data, pixels=scale, device=DEVICE))
    while chain.iteration < 11:
        chain.advance(11)
    accelerator.counts.clear()
    chain.advance(12)
    return dict(accelerator.counts)


@every_sampler
def test_a_step_does_not_read_the_device(make, accelerator):
    assert cost_of_a_step(accelerator, make())["reads"] == 0


def test_the_default_sampler_standardises_raw_data_on_the_device(accelerator):
    accelerator.has_float64 = False
    x = torch.linspace(100, 200, 40).view(20, 2)
    model = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1))
    options = {"likelihood": fl.Gaussian("learned"), "iterations": 12, "chains": 1}
    run = fl.sample(model, [(x, x.sum(1))], device="cuda", **options)
    assert "The data is raw" in repr(run) and abs(run.predict(x).mean() - 300) < 100


def test_a_frozen_kronecker_step_does_not_read_the_device(accelerator):
    assert cost_of_a_step(accelerator, fl.KroneckerSGHMC(step_size=1e-3, bits=4))["reads"] == 0


@pytest.mark.parametrize("build", [lenet5, pytest.param(resnet20, marks=pytest.mark.slow)])
def test_the_launches_of_a_step(build, accelerator, monkeypatch):
    samplers = fl.FALD(step_size=1e-6, p_c=1e-9), fl.VRFALDStar(step_size=1e-6, p_c=1e-9, q_c=1e-9)
    replayed = [cost_of_a_step(accelerator, sampler, build) for sampler in samplers]
    monkeypatch.delitem(graphs.CAPTURES, DEVICE.type)
    eager = [cost_of_a_step(accelerator, sampler, build) for sampler in samplers]
    print(f"FALD and VR-FALD* on {build.__name__}: eager {eager}, replayed {replayed}")
    assert all(cost["operations"] <= 90 and cost["compute"] <= 35 for cost in replayed)
    assert eager[1]["operations"] <= eager[0]["operations"] + 25


def test_replays_and_the_batched_pair_of_gradients_give_the_cpu_s_chain(accelerator, caplog):
    sampler = fl.VRFALDStar(step_size=1e-4, temperature=0, p_c=0.5, q_c=0.1, batch_size=4)
    host, device = (draws(sampler, images_on(d), 2, 30).cpu() for d in ("cpu", DEVICE))
    torch.testing.assert_close(device, host, atol=1e-5, rtol=0)
    assert "CUDA graph" not in caplog.text


def every_kind_of_weight():
    """It has folded convolutions with and without a bias, and normalisation that is not folded."""
    module = nn.Sequential(
        *(nn.Conv2d(2, 4, 3, padding=1), nn.BatchNorm2d(4, eps=0.3), nn.Tanh(), nn.BatchNorm2d(4)),
        *(nn.Conv2d(4, 6, (1, 2), groups=2, bias=False), nn.BatchNorm2d(6), nn.GroupNorm(2, 6)),
        *(nn.Flatten(), nn.Linear(36, 5, bias=False), nn.Linear(5, 1), nn.Linear(1, 3)),
    )
    module(torch.randn(9, 2, 3, 3) + 1)
    return module


@pytest.mark.parametrize(
    "build, shape, is_packed",
    [
        (every_kind_of_weight, (2, 3, 3), True),
        (test_engines.OddResidual, (2, 7, 9), True),
        (lambda: nn.Sequential(*[nn.Linear(3, 3), nn.Tanh()] * 2), (3,), False),
        (test_engines.frozen_body, (5,), False),
    ],
)
def test_packed_weights_give_the_loop_s_gradient(build, shape, is_packed, accelerator):
    module, data = build().double(), random_clients(shape)
    host, device = network(module, data, engine="loop"), network(module, data, device=DEVICE)
    for chains, clients in (2, 3), (2, 1), (1, 3):
        x, statistics = host.network.model.initial
        x = x + 0.3 * torch.randn(chains, clients, len(x))
        statistics = statistics + torch.rand(chains, len(statistics))
        expected, found = (
            one.given(one.prior, statistics.to(one.device)).estimate(
                x.to(one.device), one.batches(0, chains, 4)(0)
            )
            for one in (host, device)
        )
        torch.testing.assert_close([part.cpu() for part in found], list(expected))
    assert bool(device.engine._packed) == is_packed


def test_the_virtual_batch_s_graphs_give_the_cpu_s_results(accelerator):
    module, data = every_kind_of_weight().double(), random_clients((2, 3, 3))
    rows = torch.randn(7, 2, 3, 3).double()
    host, device = (
        VirtualBatch(network(module, data, device=d).network, rows.to(d))
        for d in (torch.device("cpu"), DEVICE)
    )
    with graphs.watching() as outcomes:
        for _ in range(13):
            x, gradient = torch.randn(2, 2, 1, sum(p.numel() for p in module.parameters())).double()
            found = device.statistics(x.to(DEVICE)), device.through(gradient.to(DEVICE))
            expected = host.statistics(x), host.through(gradient)
            torch.testing.assert_close([part.cpu() for part in found], list(expected))
    assert list(outcomes.values()) == ["captured"] * 2


@pytest.mark.parametrize("fault", ["stale", "fails"])
def test_a_graph_that_is_wrong_or_fails_is_dropped(fault, accelerator, monkeypatch, caplog):
    def capture(work, device):
        if fault == "fails":
            return accelerator.capture(lambda: [float(work()[1].sum())], device)
        return lambda: None, work()

    expected = draws(SAMPLERS[0](), images_on(DEVICE), 1, 20).cpu()
    monkeypatch.setitem(graphs.CAPTURES, DEVICE.type, capture)
    with caplog.at_level(logging.INFO):
        assert torch.equal(draws(SAMPLERS[0](), images_on(DEVICE), 1, 20).cpu(), expected)
    assert caplog.text.count("without a CUDA graph") == 1


def test_a_replay_s_results_are_not_overwritten_by_the_next(accelerator):
    replays = graphs.Replays("doubling")
    results = [
        replays.run("", lambda x: [x * 2], torch.full((2,), k, device=DEVICE) * 1.0)
        for k in range(15)
    ]
    assert [result[0].tolist() for result in results] == [[2 * k] * 2 for k in range(15)]


@pytest.mark.parametrize(
    "fault, outcome",
    [
        (None, "captured"),
        ("stale", "dropped: its replay gave other results"),
        ("reads", "dropped: operation not permitted when stream is capturing"),
    ],
)
def test_a_graph_changes_its_tensors_once_a_call(fault, outcome, accelerator):
    outer, inner = graphs.Replays("the sum"), graphs.Replays("the square")
    totals = [torch.full((2,), 1e5, device=DEVICE) for _ in range(2)]

    def add(k, total):
        def work(x):
            total.add_(inner.run(None, lambda x: [x * x], x)[0] + (k if fault == "stale" else 0))
            return [total * (float(x[0] * 0) if fault == "reads" else 0)]

        outer.run(None, work, torch.full((2,), float(k), device=DEVICE), writes=[total])

    with graphs.watching() as outcomes:
        for total in totals:  # The second needs a graph of its own.
            for k in range(14):
                add(k, total)
    expected = 1e5 + sum(k * k + k * (fault == "stale") for k in range(14))
    assert [total.tolist() for total in totals] == [[expected] * 2] * 2
    assert outcomes["the sum"] == outcome


@pytest.mark.parametrize("size", [3, 5000])
def test_processes_share_their_noise_whatever_their_device(size, accelerator):
    def noise(device, is_spread):
        sampler = fl.FALD()
        sampler.bind(replace(plan_for(unequal_gaussians()), is_spread=is_spread))
        return sampler.shared("noise").normal_like(7, torch.zeros(2, 1, size, device=device)).cpu()

    torch.testing.assert_close(noise(DEVICE, True), noise("cpu", True), atol=1e-4, rtol=0)
    assert not torch.allclose(noise(DEVICE, False), noise("cpu", False), atol=0.1)


@pytest.mark.parametrize("sampler", [fl.KroneckerSGHMC(), fl.FALD(step_size=1e-3, batch_size=1)])
def test_no_batched_product_has_an_inner_size_of_one(sampler, accelerator, monkeypatch):
    sizes, compute = [], accelerator.compute

    def watched(op, args, kwargs):
        if op is torch.ops.aten.bmm.default and not args[0].is_cpu:
            sizes.append(args[0].shape[-1])
        return compute(op, args, kwargs)

    monkeypatch.setattr(accelerator, "compute", watched)
    model = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 1))
    run = fl.sample(model, clients(2), sampler, likelihood=fl.Bernoulli(), device="cuda", **SHORT)
    assert run.status == "finished" and sizes and min(sizes) > 1
