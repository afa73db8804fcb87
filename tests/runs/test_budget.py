"""Budgets bound all that a run exchanges, and absent clients bias nothing."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import fedlangevin as fl
from fedlangevin.config.budget import Budget
from fedlangevin.federation.in_process import InProcess
from fedlangevin.federation.messages import values_of
from fedlangevin.samplers.runtime.chain import Chain
from tests.small_problems import (
    plan_for,
    points_of,
    serving,
    unequal_gaussians,
)


def clients():
    source = torch.Generator().manual_seed(0)
    inputs = [torch.randn(n, 4, generator=source) + i / 2 for i, n in enumerate((50, 70, 40))]
    return [(x, (x[:, 0] > x[:, 1]).long()) for x in inputs]


def network(*middle):
    return nn.Sequential(nn.Linear(4, 40), *middle, nn.Tanh(), nn.Linear(40, 2))


SHORT = {"warm_start": fl.FederatedWarmStart(epochs=5)}
RUNS = {
    "default": (None, {"chains": 1, "iterations": 200}),
    "kronecker_sghmc": (fl.KroneckerSGHMC(bits=4), {}),
    "fald": (fl.FALD(p_c=0.3), SHORT),
    "vr_fald_star": (fl.VRFALDStar(p_c=0.3), SHORT | {"chains": 2}),
    "fed_sghmc": (fl.FedSGHMC(), {"warm_start": fl.KroneckerWarmStart()}),
    "fsgld": (fl.FSGLD(local_steps=2, surrogate_steps=4), {"warm_start": None, "iterations": 300}),
    "hmc": (fl.HMC(leapfrog_steps=3), {"warm_start": None}),
    "qlsd_pp": (fl.QLSDPlusPlus(), {"warm_start": None}),
    "dglmc": (fl.DGLMC(local_steps=2), {"warm_start": None}),
    "fedavg": (fl.FedAvg(), {"iterations": 100}),
    "scaffold": (fl.Scaffold(local_steps=2), {"chains": 2}),
}


@pytest.mark.parametrize(("sampler", "options"), RUNS.values(), ids=RUNS)
@pytest.mark.parametrize(("budget", "most"), [("rounds", 50), ("bytes", 700_000)])
def test_a_run_fills_most_of_its_budget_and_ends_with_draws(sampler, options, budget, most):
    run = fl.sample(network(), clients(), sampler, **options, **{budget: most})
    is_cut_short = sampler is None or run.config["run"]["iterations"] != options.get("iterations")
    assert 0.6 * most * is_cut_short <= run.metrics[f"total_{budget}"] <= most
    assert run.status == "finished" and run.metrics["draws"] >= 1


@pytest.mark.parametrize("sampler", [None, fl.FALD(p_c=0.3), fl.FedAvg(local_steps=2)], ids=str)
def test_the_totals_are_what_crosses_the_transport(sampler, monkeypatch):
    """The replies are measured as they arrive, apart from the run's own counting."""
    sent, usual = [], InProcess._sum

    def watched(self, task, arguments):
        carry_out = self.site.carry_out

        def measuring(name, *given):
            reply = carry_out(name, *given)
            sent.append((name, values_of(reply).nbytes))
            return reply

        with monkeypatch.context() as patch:
            patch.setattr(self.site, "carry_out", measuring)
            return usual(self, task, arguments)

    monkeypatch.setattr(InProcess, "_sum", watched)
    options = SHORT if isinstance(sampler, fl.FALD) else {}
    run = fl.sample(network(nn.BatchNorm1d(40)), clients(), sampler, rounds=60, **options)
    counted = [size for name, size in sent if name != "training_losses"]
    metrics = run.metrics
    assert metrics["monitoring_rounds"] >= len(sent) - len(counted) == metrics["draws"]
    assert 0.9 * sum(counted) < metrics["total_bytes_up"] < 1.2 * sum(counted)
    assert metrics["total_bytes"] == metrics["total_bytes_up"] + metrics["total_bytes_down"]
    assert metrics["total_rounds"] <= 60


def test_test_scores_are_logged_from_round_0_through_the_warm_start_and_burn_in():
    model, data = network(), clients()
    options = {"rounds": 60, "test": data[0], "folder": "run", "burn_in": 40}
    run = fl.sample(model, data, fl.FALD(p_c=0.3, step_size=1e-4), **SHORT, **options)
    points = [p for p in json.loads(Path("run/history.json").read_text()) if "test/nll" in p]
    at_start = nn.functional.cross_entropy(model(data[0][0]), data[0][1]).item()
    assert (points[0]["cost/rounds"], points[0]["test/nll"]) == (0, pytest.approx(at_start))
    assert sum(point["iteration"] == 0 for point in points) > 5
    assert sum(0 < point["iteration"] < 40 for point in points) >= 2
    for cost in ("rounds", "bytes", "passes"):
        spent = [point[f"cost/{cost}"] for point in points]
        assert spent == sorted(spent) and spent[-1] == pytest.approx(run.metrics[f"total_{cost}"])
    assert points[-1]["test/nll"] == run.metrics["nll"]


def test_the_command_keeps_its_budget_when_it_is_repeated(blobs, command):
    job = f"{blobs.replace('iterations=60', 'iterations=900')} run.rounds=30 sampler=fald"
    command(job, "hydra.run.dir=run resume=auto")
    assert fl.load_run("run").metrics["total_rounds"] <= 30
    assert "is finished" in command(job, "hydra.run.dir=run resume=auto")
    assert "would change the chain" in command("resume=run run.rounds=40", status=2)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"rounds": 0}, "rounds=0 is not valid"),
        ({"bytes": "2 gigs"}, "such as 500MB or 2GB"),
        ({"bytes": "1kB"}, "bytes=1kB is too little"),
        ({"rounds": 9, "sampler": fl.FALD(), "prior_variance": "auto"}, "Pilot chains"),
        ({"availability": 0.7, "sampler": fl.VRFALDStar()}, "would be biased"),
        ({"availability": 0.7, "sampler": fl.FALD(tau=0)}, "would be biased"),
        ({"availability": 0.7, "secure_aggregation": True}, "only if every site answers"),
    ],
)
def test_what_cannot_be_kept_is_refused_before_the_run(options, said):
    with pytest.raises(fl.InputError, match=said):
        fl.sample(network(), clients(), **options)


def test_a_sampler_that_exchanges_more_than_it_says_is_stopped():
    @dataclass(kw_only=True, eq=False)
    class Talkative(fl.LSD):
        def server_update(self, state, clients, steps):
            clients.sum(self.client_update, state.x)
            return super().server_update(state, clients, steps)

    with pytest.raises(fl.FedLangevinError, match="passed rounds=20 at iteration 11"):
        fl.sample(network(), clients(), Talkative(step_size=1e-4), warm_start=None, rounds=20)


@pytest.mark.parametrize(
    ("text", "size"), [("2GB", 2e9), ("1.5 mb", 1.5e6), ("1GiB", 2**30), ("7B", 7), (1e6, 1e6)]
)
def test_a_size_is_read(text, size):
    assert Budget(bytes=text).limit.bytes == size


@given(st.floats(0.05, 0.95), st.integers(1, 5))
def test_each_client_is_present_with_its_stated_chance(availability, count):
    plan = replace(plan_for(unequal_gaussians()), sizes=(1,) * count, availability=availability)
    rounds = [plan.present(k) for k in range(300)]
    shares = np.bincount(np.concatenate(rounds), minlength=count) / 300
    chance = plan.chance_of_presence
    assert all(rounds) and (abs(shares - chance) <= 4.5 * np.sqrt(0.25 / 300)).all()


@pytest.mark.parametrize(
    "sampler",
    [fl.FALD(step_size=2e-3, p_c=1), fl.KroneckerSGHMC(step_size=0.3)],
    ids=["fald", "sghmc"],
)
def test_absent_clients_leave_the_posterior_s_mean_where_it_is(sampler):
    potential = unequal_gaussians()
    plan = replace(plan_for(potential, 4, 4000, 400), availability=0.6)
    chain = Chain(sampler, serving(potential), plan)
    chain.start(potential.mode.repeat(4, 1, 1), sampler.step_size)
    blocks = torch.stack([part.mean((0, 1)) for part in points_of(chain).chunk(12, 1)])
    assert ((blocks.mean(0) - potential.mode).abs() < 4 * blocks.std(0) / 12**0.5).all()
    assert chain.traffic.bytes_up < 0.7 * plan.vectors(4000).bytes


def test_fedavg_averages_over_those_who_answer():
    """With one step of clients that hold the same data, it does not matter who is absent."""
    model, data = network(), [clients()[0]] * 4
    sampler = fl.FedAvg(step_size=0.1, local_steps=1, batch_size=50, textbook=True)
    some, everyone = (
        fl.sample(model, data, sampler, iterations=20, availability=share) for share in (0.5, 1)
    )
    torch.testing.assert_close(some.samples(), everyone.samples())
    assert some.metrics["bytes_up"] < 0.7 * everyone.metrics["bytes_up"]
