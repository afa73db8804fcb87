"""What only an accelerator meets: its own kernels, noise and memory. `jobs.py` has whole jobs."""

import signal

import pytest
import torch
from torch import nn
from torch.export.passes import move_to_device_pass

import fedlangevin as fl
from fedlangevin import randomness
from fedlangevin.errors import InterruptionError
from fedlangevin.federation import messages
from fedlangevin.federation.in_groups import InGroups
from fedlangevin.federation.tasks import EACH, Site, task
from fedlangevin.networks.engines.functional import VmapEngine
from fedlangevin.networks.engines.grouped import GroupedEngine
from fedlangevin.networks.serving import untie_from_device
from fedlangevin.randomness import Stream, derive
from fedlangevin.runs.warm_starts import together
from fedlangevin.runs.warm_starts.training import PooledWarmStart
from tests.accelerator.device import DEVICE
from tests.accelerator.jobs import SHORT, accelerator, clients, cold, normalised  # noqa: F401
from tests.potentials.test_attention import LENGTH, MODELS, WIDTH
from tests.small_problems import network, random_clients, started

pytestmark = pytest.mark.usefixtures("accelerator")


def small():
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3))


def break_on_the_device(monkeypatch, kind, fault):
    """Make an engine's gradient fail, or be wrong, on the device alone."""
    forward = kind.forward

    def faulty(self, tensors, inputs):
        outputs = forward(self, tensors, inputs)
        if outputs.requires_grad and not outputs.is_cpu:
            if fault == "fails":
                raise RuntimeError("LSE is not correctly aligned")
            outputs.register_hook(lambda gradient: 2 * gradient)
        return outputs

    monkeypatch.setattr(kind, "forward", faulty)


@pytest.mark.parametrize("fault, said", [("fails", "LSE is not"), ("wrong", "results differ")])
def test_an_engine_that_is_faulty_only_on_the_device_gives_way(fault, said, monkeypatch, caplog):
    module, data, gradients = small(), random_clients((4,)), []
    assert network(module, data, device=DEVICE).engine.name == "grouped" and not caplog.text
    break_on_the_device(monkeypatch, GroupedEngine, fault)
    assert network(module, data, device=DEVICE).engine.name == "vmap"
    assert "grouped engine runs this model on the CPU, but not on simulated" in caplog.text
    with pytest.raises(fl.InputError, match=f"{said}.*model.engine=auto"):
        network(module, data, engine="grouped", device=DEVICE)
    break_on_the_device(monkeypatch, VmapEngine, fault)
    for device in (torch.device("cpu"), DEVICE):
        potential = network(module, data, device=device)
        x = potential.network.model.initial[0].to(device)[None, None]
        gradients.append(potential.full_gradient(x).cpu())
    assert potential.engine.name == "loop"
    torch.testing.assert_close(*gradients)


def test_attention_keeps_the_vmap_engine_on_the_device():
    data = random_clients((LENGTH, WIDTH))
    assert network(MODELS["layer"](0.0), data, device=DEVICE).engine.name == "vmap"


def test_clients_that_take_turns_draw_only_their_own_noise(monkeypatch):
    def noise(local):
        like = torch.empty(2, 1, 5000, device=DEVICE)
        return Stream(0, "noise", 6, local).normal_like(3, like).cpu()

    source = torch.Generator().manual_seed(derive(derive(0, "noise"), 3))
    integers = torch.randint(-(2**31), 2**31 - 1, (6, 2, 5000), generator=source, dtype=torch.int32)
    released = (integers.transpose(0, 1) * (1 - 2.0**-24) * 2.0**-31).erfinv() * 2**0.5
    torch.testing.assert_close(noise(range(2, 4)), released[:, 2:4])
    monkeypatch.setattr(randomness, "_MOST_FOR_ALL", 50_000)
    torch.testing.assert_close(noise(range(6)), released)
    drawn, randint = [], torch.randint

    def counted(low, high, size, **options):
        drawn.append(size[0])
        return randint(low, high, size, **options)

    monkeypatch.setattr(torch, "randint", counted)
    in_threes = torch.cat([noise(range(3)), noise(range(3, 6))], 1)
    assert sum(drawn) == 6 and torch.equal(noise(range(2, 4)), in_threes[:, 2:4])
    assert (in_threes.flatten(0, 1).cov() - torch.eye(12)).abs().max() < 4.5 * (2 / 5000) ** 0.5


def test_a_message_in_float64_reaches_a_device_that_lacks_it(accelerator):  # noqa: F811
    accelerator.has_float64 = False
    sums = torch.tensor([1 + 2.0**-40], dtype=torch.float64)
    wide, narrow = messages.decode(messages.encode([sums, sums.float()]), DEVICE)
    assert torch.equal(wide, sums) and narrow.device == DEVICE


@task(EACH, "Its point")
def own_points(site, x):
    return x.repeat(1, len(site.potential.local), 1)


def test_replies_that_have_waited_on_the_disk_come_back_to_the_device(tmp_path):
    potential = network(small(), random_clients((4,)), device=DEVICE)
    x = torch.arange(1.0 * potential.dimension).to(DEVICE)[None, None]
    gathered = InGroups(Site(potential), 2, tmp_path).gather(own_points, x)
    assert gathered.shape[1] == 3 and not (gathered - x).cpu().any()


class Counting(nn.Linear):
    def forward(self, x):
        return super().forward(x + torch.arange(4, device=x.device))


@pytest.mark.parametrize("model, is_free", [(normalised, True), (lambda: Counting(4, 3), False)])
def test_an_exported_program_runs_on_the_device(model, is_free, tmp_path):
    run, x = fl.sample(model, clients(), cold(), device="cpu", **SHORT), torch.randn(3, 4)
    program = torch.export.export(run.to_module(2), (x,))
    wanted = program.module()(x)
    assert untie_from_device(program) == is_free
    torch.export.save(program, tmp_path / "model.pt2")
    loaded = torch.export.load(tmp_path / "model.pt2")
    module = loaded.module().to(DEVICE) if is_free else move_to_device_pass(loaded, DEVICE).module()
    torch.testing.assert_close(module(x.to(DEVICE)).cpu(), wanted)


def warm_starts(folder, device="cuda", build=small, **settings):
    """Return three chains' warm starts. Their sampler's step is too short to move them."""
    warm_start = PooledWarmStart(epochs=2, batch_size=6, **settings)
    options = {"iterations": 2, "burn_in": 1, "chains": 3, "warm_start": warm_start}
    sampler = fl.FALD(step_size=1e-12, temperature=0, p_c=1)
    return fl.sample(build, clients(), sampler, device=device, folder=folder, **options).samples()


@pytest.fixture
def passes(monkeypatch):
    """The number of groups in each pass of a warm start's batches, which have 6 examples."""
    sizes, gradient = [], GroupedEngine.step_gradient

    def counted(self, x, statistics, batch, *rest):
        if batch.weights.shape[1] == 6:
            sizes.append(len(x))
        return gradient(self, x, statistics, batch, *rest)

    monkeypatch.setattr(GroupedEngine, "step_gradient", counted)
    return sizes


@pytest.mark.parametrize("build, rate", [(small, "auto"), (normalised, 0.2)])
def test_warm_starts_that_train_together_are_those_that_train_in_turn(
    build, rate, monkeypatch, caplog
):
    with caplog.at_level("INFO"):
        found = warm_starts("together", build=build, learning_rate=rate)
    assert "Training 3 warm starts together" in caplog.text
    monkeypatch.setattr(together, "_chains_at_once", lambda *_: 1)
    wanted = warm_starts("in turn", build=build, learning_rate=rate)
    torch.testing.assert_close(found, wanted, atol=1e-5, rtol=0)


def test_warm_starts_share_the_passes_that_fit_and_resume_and_are_cached(passes, monkeypatch):
    wanted = warm_starts("host", "cpu", learning_rate=0.2)
    monkeypatch.setattr(GroupedEngine, "capacity", lambda *_: 2)
    advance = together._Together.advance

    def interrupted(self, limit):
        advance(self, min(limit, self.iteration + 1))
        if len(passes) == 3:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(together._Together, "advance", interrupted)
    passes.clear()
    with pytest.raises(InterruptionError):
        warm_starts("stopped", learning_rate=0.2, cache="cache")
    for folder in ("resumed", "cached"):
        found = warm_starts(folder, learning_rate=0.2, cache="cache")
        torch.testing.assert_close(found, wanted, atol=1e-5, rtol=0)
        # Of 8 steps, two chains share 7. The third has no room, and each takes its last alone.
        assert sorted(passes) == [1] * (7 + 3) + [2] * 7


def test_warm_starts_that_diverge_together_begin_again_if_their_rate_is_automatic(
    monkeypatch, caplog
):
    with pytest.raises(fl.DivergenceError, match="Try a smaller warm_start"):
        warm_starts("given", learning_rate=1e9)
    monkeypatch.setattr(PooledWarmStart, "peak_step", lambda *_: 4e7)
    assert warm_starts("automatic").abs().max() < 1e8 and "begins again" in caplog.text


@pytest.mark.parametrize("sampler", [fl.FedAvg, fl.FedProx, fl.Scaffold, fl.LocalOnly])
def test_a_baseline_races_and_scores_as_on_the_host(sampler, accelerator):  # noqa: F811
    accelerator.has_float64 = False
    torch.manual_seed(0)
    data = {name: (x := torch.randn(40, 4), x[:, :3].argmax(1)) for name in "ab"}
    options = {"test": data, "iterations": 6, "chains": 2}
    host, device = (
        fl.sample(normalised, data, sampler(local_steps=1), device=d, **options)
        for d in ("cpu", "cuda")
    )
    assert "held-out examples" in repr(device)
    for name in ("nll", "clients_mean_nll"):
        assert device.metrics[name] == pytest.approx(host.metrics[name], abs=1e-2)


@pytest.mark.parametrize("sampler", [fl.FedAvg, fl.Scaffold])
def test_a_baseline_s_round_never_waits_for_the_device(sampler, accelerator, monkeypatch):  # noqa: F811
    potential = network(small(), random_clients((4,)), device=DEVICE)
    chain = started(sampler(step_size=0.1, local_steps=2, logit_scale=1), potential)
    while chain.iteration < 12:
        chain.advance(12)
    waits, compute = [], accelerator.compute

    def watched(op, args, kwargs):
        is_upload = op is torch.ops.aten._to_copy.default and args[0].is_cpu
        if is_upload and kwargs.get("device") == DEVICE:
            waits.append(not kwargs.get("non_blocking"))
        return compute(op, args, kwargs)

    monkeypatch.setattr(accelerator, "compute", watched)
    accelerator.counts.clear()
    assert chain.advance(14) is not None
    assert waits and not any(waits) and not accelerator.counts["reads"]
