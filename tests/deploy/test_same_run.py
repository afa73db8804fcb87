"""A deployed run is the run of one process. FLARE itself is in test_flare.py."""

import hashlib
import json
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch import nn

import fedlangevin
from fedlangevin import InputError, load_run
from tests.deploy.in_memory import assert_same_draws

SAMPLERS = [
    "sampler=fald sampler.p_c=0.5 sampler.tau=0.5",
    "sampler=fald sampler.p_c=0.5 sampler.participation=0.6",
    "sampler=vr_fald_star sampler.p_c=0.5 sampler.q_c=0.2",
    "sampler=vr_fald_star sampler.p_c=0.5 sampler.q_c=0.2 sampler.participation=0.6",
    "sampler=fed_sghmc",
    "sampler=fed_sghmc sampler.bits=4 warm_start.bits=4 sampler.step_size=1e-4",
    "sampler=qlsd",
    "sampler=kronecker_sghmc run.iterations=100 chains=2",
]


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_a_sampler_and_its_warm_start(sampler, arrays, network, command):
    command(arrays, sampler, "hydra.run.dir=one")
    command(arrays, sampler, "hydra.run.dir=many transport=deployed")
    assert_same_draws("one", "many")
    one, many = load_run("one").metrics, load_run("many").metrics
    assert many["nll"] == pytest.approx(one["nll"], abs=1e-4) and many["rounds"] == one["rounds"]
    counted = [
        f"{phase}bytes_{way}" for phase in ("total_", "monitoring_") for way in ("up", "down")
    ]
    assert sum(many[name] for name in counted) == pytest.approx(network.bytes, rel=0.03)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (fedlangevin.KroneckerFALD, {"availability": 0.8}),
        (fedlangevin.KroneckerFALD, {"secure_aggregation": True}),
        (fedlangevin.Scaffold, {"availability": 0.8}),
        (fedlangevin.FedAvg, {"secure_aggregation": True}),
    ],
)
def test_local_steps_within_a_budget(kind, options, network):
    """In float64, since orthogonalising and Adam magnify the rounding of the sums."""
    clients = {name: (torch.randn(60, 4).double(), torch.randint(2, (60,))) for name in "abc"}
    model = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 2)).double()
    options = options | {"rounds": 20, "iterations": 36, "burn_in": 27, "chains": 2}
    one, many = (
        fedlangevin.sample(model, clients, kind(), transport=transport, **options)
        for transport in ("auto", "deployed")
    )
    torch.testing.assert_close(many.samples(), one.samples(), atol=1e-5, rtol=0)
    assert 17 < many.metrics["total_rounds"] == one.metrics["total_rounds"] <= 20


@pytest.mark.parametrize("terms", ["age + smoker", "scale(age) + (1|site)"])
def test_a_regression(terms, hospitals, network):
    one, many = (
        fedlangevin.regress(f"outcome ~ {terms}", "hospitals/*.csv", transport=transport)
        for transport in ("auto", "deployed")
    )
    pd.testing.assert_frame_equal(many.coefficients(), one.coefficients(), atol=1e-4, rtol=1e-4)
    new = pd.read_csv(hospitals[0]).assign(site=hospitals[0].stem).dropna()[:5]
    assert many.predict(new).shape == one.predict(new).shape


@pytest.mark.slow
def test_a_table_is_encoded_and_scored_from_sums(hospitals, network, command):
    line = "data=table data.file=hospitals/*.csv data.target=outcome model=logistic device=cpu"
    said = command(line, "run.iterations=20 hydra.run.dir=few transport=deployed")
    assert said.count("The test scores leave out 1 site(s)") == 1
    command(line, "data.test_fraction=0.4 hydra.run.dir=one")
    said = command(line, "data.test_fraction=0.4 hydra.run.dir=many transport=deployed")
    assert_same_draws("one", "many", 1e-3)
    assert "leave out" not in said
    one, many = load_run("one").metrics, load_run("many").metrics
    for score in ("accuracy", "nll", "ece", "brier"):
        assert many[score] == pytest.approx(one[score], abs=1e-4)


@pytest.mark.slow
def test_a_module_from_python_with_batch_normalisation_and_a_chosen_prior(network):
    torch.manual_seed(0)
    clients = {name: (torch.randn(60, 4), torch.randint(2, (60,))) for name in "ab"}
    model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 2))
    one, many = (
        fedlangevin.sample(
            model,
            clients,
            fedlangevin.FALD(p_c=0.5),
            prior=fedlangevin.GaussianPrior("auto"),
            warm_start=fedlangevin.FederatedWarmStart(epochs=2),
            iterations=60,
            test=clients["a"],
            transport=transport,
        )
        for transport in ("auto", "deployed")
    )
    assert_same_draws(one, many, 1e-3)
    torch.testing.assert_close(
        many.predict(clients["b"][0]), one.predict(clients["b"][0]), atol=1e-3, rtol=0
    )


@pytest.mark.slow
def test_the_default_sampler_makes_its_virtual_batch_from_masked_sums(network):
    torch.manual_seed(0)
    clients = {name: (torch.randn(20, 1, 4) + 3, torch.randint(2, (20,))) for name in "abc"}
    model = nn.Sequential(
        nn.Conv1d(1, 3, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Flatten(), nn.Linear(6, 2)
    )
    one, many = (
        fedlangevin.sample(model, clients, iterations=10, chains=1, **options).predict(
            clients["a"][0]
        )
        for options in ({}, {"transport": "deployed", "secure_aggregation": True})
    )
    torch.testing.assert_close(many, one, atol=0.02, rtol=0)


def test_the_server_opens_no_site_s_file_and_each_site_logs_what_it_sent(hospitals, network):
    opened, replies, main = [], [], threading.current_thread()

    def note(event, arguments):
        if event == "open" and opened is not None and str(arguments[0]).endswith(hospitals[0].name):
            opened.append(threading.current_thread())

    def carry(site, request, agent):
        replies.append((site, reply := agent.answer(request)))
        return reply

    network.carry = carry
    sys.addaudithook(note)
    fedlangevin.regress("outcome ~ age", "hospitals/*.csv", transport="deployed")
    readers, opened = opened, None
    assert readers and main not in readers
    logged = map(json.loads, network.kits["site-1"].sent_file.read_text().splitlines())
    sent = [r for site, r in replies if site == "site-1" and b"is_working" not in r]
    assert [entry["sha256"] for entry in logged] == [hashlib.sha256(r).hexdigest() for r in sent]


@pytest.mark.parametrize(
    "override, cause",
    [
        ("sampler=sgld", "pools the data"),
        ("warm_start=pooled", "pools the data"),
        ("evaluation.ensemble=true", "in one place"),
        ("partition.clients=2", "would leave out"),
        ("data=digits", "has its own file"),
    ],
)
def test_what_cannot_be_deployed_is_refused(override, cause, arrays, network, command):
    assert cause in command(arrays, override, "transport=deployed hydra.run.dir=run", status=2)
    assert not network.kits and not Path("run/run.json").exists()


def test_a_module_that_the_sites_cannot_build_is_refused(network):
    class Local(nn.Linear):
        pass

    clients = [(torch.randn(9, 4), torch.arange(9) % 2)] * 2
    with pytest.raises(InputError, match="cannot import"):
        fedlangevin.sample(Local(4, 2), clients, transport="deployed")


@pytest.mark.parametrize("is_masked", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_raw_data_is_standardised_from_the_sites_sums(is_masked, network):
    x = torch.randn(90, 2, generator=torch.Generator().manual_seed(0)) * 50 + 300
    clients = list(zip(x.chunk(3), x.sum(1).chunk(3), strict=True))
    model = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1))
    options = {"likelihood": fedlangevin.Gaussian("learned"), "iterations": 20, "chains": 1}
    one, many = (
        fedlangevin.sample(model, clients, **options, **where).predict(x)
        for where in ({}, {"transport": "deployed", "secure_aggregation": is_masked})
    )
    torch.testing.assert_close(many, one, atol=0.5, rtol=0)
    assert abs(many.mean() - 600) < 100
