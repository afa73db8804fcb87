"""KroneckerSGHMC against exact laws, and what it does with each kind of model and of call."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from torch import nn

import fedlangevin as fl
from fedlangevin.config.settings import Length
from fedlangevin.data import given as reading
from fedlangevin.federation.in_process import InProcess
from fedlangevin.networks.validation import SCALES
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.samplers.kronecker import rules, tuning
from fedlangevin.samplers.runtime.chain import Chain
from tests.small_problems import (
    assert_moments,
    errors_in_standard_errors,
    plan_for,
    points_of,
    serving,
)


def correlated_gaussians():
    """Three unlike clients in six dimensions, whose precisions span a factor of a hundred."""
    options = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    rotation = torch.linalg.qr(torch.randn(6, 6, **options)).Q
    roots = (
        rotation * torch.logspace(0, 1, 6) @ (torch.eye(6) + torch.randn(3, 6, 6, **options) / 5)
    )
    return GaussianPotential(torch.randn(3, 6, **options), roots @ roots.mT)


def gaussian_chain(shapes, **settings):
    potential, chains = correlated_gaussians(), 150
    plan = replace(plan_for(potential, chains, 900, 400), shapes=shapes)
    plan = replace(plan, prior=replace(plan.prior, precision=torch.zeros(6)))
    chain = Chain(fl.KroneckerSGHMC(**settings), serving(potential), plan)
    chain.start(torch.zeros(chains, 1, 6, dtype=torch.float64), 0.2)
    return chain, potential


@pytest.mark.parametrize(
    ("shapes", "settings"),
    [({"w": [2, 3]}, {}), ({"w": [2, 2], "b": [2]}, {"temperature": 0.25}), ({}, {"bits": 4})],
)
def test_it_samples_gaussian_clients_whose_covariance_is_far_from_diagonal(shapes, settings):
    chain, potential = gaussian_chain(shapes, **settings)
    covariance = settings.get("temperature", 1) * potential.covariance
    spreads = covariance.diagonal().sqrt()
    assert (covariance / spreads.outer(spreads)).triu(1).abs().max() > 0.7
    points = points_of(chain)
    assert_moments(points, potential.mode, covariance)
    assert errors_in_standard_errors(points, potential.mode, 1.25 * covariance)[1] > 5


def test_the_decay_is_a_normal_prior_about_the_start_with_the_frozen_metric_s_precision():
    chain, potential = gaussian_chain({}, decay=0.5)
    points, metric = points_of(chain), chain.state.optimizer.state[chain.state.centre]["metric"]
    basis, p = metric["Q0"].squeeze(), 1 / metric["precision"].squeeze()
    precisions = potential.precisions.sum(0) + 0.5 * (basis / p[:, None] @ basis.mT)
    means = torch.linalg.solve(
        precisions, (potential.precisions.sum(0) @ potential.mode)[None, :, None]
    )
    standardised = (points - means.mT) @ torch.linalg.cholesky(precisions)
    assert_moments(standardised, 0, torch.eye(6))
    assert errors_in_standard_errors(points, potential.mode, 0)[0] > 10


@pytest.mark.slow
def test_on_airfoil_it_predicts_as_pooled_nuts_does_under_the_same_prior(real_data):
    """The split and NUTS's scores are those of `scripts/regression_networks.py` with seed 0."""
    rows = pd.read_csv(real_data("tables/airfoil.csv")).sample(frac=1, random_state=0)
    rows, count = torch.tensor(rows.to_numpy(np.float32)), int(0.7 * len(rows))
    rows = (rows - rows[:count].mean(0)) / rows[:count].std(0, correction=0)
    train, test = rows[:count], rows[int(0.8 * len(rows)) :]
    run = fl.sample(
        lambda: fl.models.mlp((5,), 2, (16, 16)),
        [(part[:, :-1], part[:, -1]) for part in train[train[:, 0].argsort()].chunk(5)],
        fl.KroneckerSGHMC(),
        likelihood=fl.Gaussian("predicted"),
        prior_variance=1.0,
    )
    stored = pd.read_csv(Path(__file__).parents[2] / "docs/results/regression_networks.csv")
    nuts = stored.query("table == 'airfoil' and method == 'pooled NUTS' and seed == 0").iloc[0]
    ours = run.evaluate(test[:, :-1], test[:, -1])
    # A normal log-density has a standard deviation of 0.71, and the two share their test rows.
    assert ours["nll"] == pytest.approx(nuts["nll"], abs=2 * 0.71 / math.sqrt(len(test)))
    assert ours["coverage_50"] == pytest.approx(nuts["coverage_50"], abs=1 / math.sqrt(len(test)))


@pytest.fixture(scope="module")
def digits():
    """Five clients with two digits each, and test data."""
    data, order = load_digits(), np.random.default_rng(0).permutation(1797)
    x, y = torch.tensor(data.data[order] / 16).float(), torch.tensor(data.target[order])
    clients = [(x[:900][y[:900] % 5 == k], y[:900][y[:900] % 5 == k]) for k in range(5)]
    return clients, (x[900:], y[900:])


def mlp(*middle):
    return nn.Sequential(nn.Linear(64, 24), *middle, nn.ReLU(), nn.Linear(24, 10))


def test_the_default_says_what_it_chose_and_asks_only_for_sums(digits, monkeypatch):
    (clients, test), gathered, gather = digits, [], InProcess.gather
    monkeypatch.setattr(
        InProcess, "gather", lambda *a: gathered.append(a[1].__name__) or gather(*a)
    )
    run = fl.sample(mlp, clients, test=test, iterations=300, folder="run")
    assert gathered == ["count_labels", "trial_losses", "losses_by_label"]  # All the run's own.
    assert run.config["sampler"]["name"] == "kronecker_sghmc"
    metrics, notes = run.metrics, " ".join(run._stored.record["notes"])
    assert all(word in notes for word in ("empirical-Bayes", "tempered", "rescaled", "held out"))
    assert metrics["logit_scale"] != 1 and metrics["unscaled_nll"] != metrics["nll"]
    opened = fl.load_run("run", model=mlp())
    assert opened.evaluate(*test)["nll"] == pytest.approx(metrics["nll"], abs=1e-5)
    module, each = mlp(), []
    for draw in run.samples().flatten(0, 1):
        nn.utils.vector_to_parameters(draw, module.parameters())
        each.append(module(test[0]).softmax(1).detach())
    logits = torch.stack(each).mean(0).log()
    assert metrics["unscaled_nll"] == pytest.approx(fl.nll(logits.exp(), test[1]), abs=1e-4)
    rescaled = (metrics["logit_scale"] * logits).softmax(1)
    torch.testing.assert_close(opened.predict(test[0]).float(), rescaled, atol=1e-4, rtol=0)
    assert metrics["nll"] < 0.15


@pytest.mark.parametrize(
    ("options", "name", "expected"),
    [
        ({"prior_variance": 1.0}, "fed_sghmc", {}),
        ({"warm_start": None}, "fed_sghmc", {}),
        ({"sampler": fl.KroneckerSGHMC(temperature=0.5)}, "kronecker_sghmc", {"temperature": 0.5}),
        (
            {"sampler": fl.KroneckerSGHMC(), "prior_variance": 1.0},
            "kronecker_sghmc",
            {"decay": 0, "temperature": 1, "logit_scale": 1},
        ),
    ],
)
def test_what_a_call_names_is_obeyed(options, name, expected, digits):
    run = fl.sample(mlp, digits[0][:2], iterations=100, chains=3, **options)
    assert run.config["sampler"]["name"] == name and len(run.samples()) == 3
    assert {key: run.metrics[key] for key in expected} == expected


@pytest.mark.parametrize("layer", [lambda: nn.BatchNorm1d(24), lambda: nn.Dropout(0.1)])
@pytest.mark.slow
def test_normalisation_and_dropout_train_under_label_skew(layer, digits):
    run = fl.sample(lambda: mlp(layer()), digits[0], test=digits[1], iterations=200, chains=1)
    assert run.metrics["nll"] < 0.2


@pytest.mark.parametrize("affine", [False, True])
def test_normalisation_after_raw_inputs_has_the_statistics_of_the_standardised_start(
    affine, digits
):
    clients = [(1000 * x + 500, y) for x, y in digits[0]]
    torch.manual_seed(0)
    model = mlp(nn.BatchNorm1d(24, affine=affine))
    run = fl.sample(model, clients, iterations=20, chains=1)
    pooled = torch.cat([x for x, _ in clients])
    standard = ((pooled - pooled.mean(0)) / pooled.std(0)).nan_to_num()
    found = run.state_dict()["1.running_var"]
    torch.testing.assert_close(found, model[0](standard).var(0).detach(), rtol=0.02, atol=0)


def test_streamed_data_gives_the_chain_of_the_same_data_in_memory(digits, monkeypatch):
    clients = [
        torch.utils.data.Subset(torch.utils.data.TensorDataset(*c), range(40)) for c in digits[0]
    ]
    options = {"sampler": fl.KroneckerSGHMC(batch_size=4), "iterations": 100, "chains": 2}
    kept = fl.sample(mlp, clients, **options)
    monkeypatch.setattr(reading, "MOST_KEPT_BYTES", 0)
    assert torch.equal(fl.sample(mlp, clients, **options).samples(), kept.samples())


def test_a_trained_model_keeps_the_classes_that_no_client_has(digits):
    (clients, test), model = digits, mlp()
    x, y = map(torch.cat, zip(*clients, strict=True))
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(200):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    some = [
        (test[0][:300][test[1][:300] == k], test[1][:300][test[1][:300] == k]) for k in range(4)
    ]
    metrics = fl.sample(model, some, test=(test[0][300:], test[1][300:]), iterations=200).metrics
    assert metrics["accuracy"] > 0.85  # Four classes alone would give 0.4.


def test_a_result_that_is_worse_than_its_start_is_named(digits, caplog):
    with caplog.at_level(logging.WARNING):
        sampler = fl.KroneckerSGHMC(temperature=1e4, decay=0)
        fl.sample(mlp, digits[0], sampler, iterations=100, chains=1, test=digits[1])
    assert "worse than its warm start" in caplog.text


def test_its_burn_in_is_a_warm_start_for_the_paper_s_samplers(digits):
    def scores(warm_start):
        options = {"warm_start": warm_start, "iterations": 2, "test": digits[1]}
        return fl.sample(mlp, digits[0], fl.FALD(step_size=1e-9, p_c=1), **options).metrics

    ours, pooled = scores(fl.KroneckerWarmStart(epochs=100)), scores(fl.PooledWarmStart(epochs=100))
    assert ours["warm_start_rounds"] == 100
    assert ours["warm_start_accuracy"] > pooled["warm_start_accuracy"] - 0.02


@given(st.lists(st.integers(1, 10**5), min_size=1, max_size=30), st.integers(10, 10**7))
def test_the_rules_give_a_run_for_any_sizes(sizes, dimension):
    batch = rules.batch_size(sizes, dimension, len(sizes))
    assert batch >= 1 and rules.rounds(sizes, dimension) >= 500
    share = rules.round_share(sizes, batch, len(sizes))
    assert 33 <= rules.decay_time(share) < math.inf


@pytest.mark.parametrize(
    ("losses", "has_labels", "decay"),
    [
        ((1.0, 0.96), True, 1),
        ((1.0, 0.94), True, 0.5),
        ((0.1, 0.09), True, 1),
        ((0.1, 0.07), True, 0.5),
        ((1.0, 0.96), False, 0.5),
        ((math.inf, 2.0), True, 0.5),
    ],
)
def test_a_trial_moves_only_for_more_than_chance_and_an_early_lead(losses, has_labels, decay):
    held, sums = 1000, torch.zeros(2, 2, len(SCALES), dtype=torch.float64)
    sums[:, 0] = held * torch.tensor(losses)[:, None]
    settings = {"decay": 1.0, "temperature": 1.0, "logit_scale": 1.0, "decay_stride": 0.5}
    trial = tuning.Tuning(**settings, open_settings=["decay"], trial="decay")
    plan = SimpleNamespace(sizes=[5 * held], has_labels=has_labels)
    tuning._end_trial(trial, sums, plan)
    assert trial.decay == decay


@pytest.mark.parametrize(
    ("dimension", "asked", "burn_in"), [(10**4, None, 550), (10**6, None, 800), (10**6, 0, 0)]
)
def test_a_deep_network_has_a_longer_burn_in_unless_one_is_given(dimension, asked, burn_in):
    length = fl.KroneckerSGHMC().usual_length(Length(1000, asked), [500, 500], dimension)
    assert length.burn_in == burn_in


def test_a_small_regression_left_to_us_has_the_posterior_of_a_unit_prior_about_its_start():
    source = torch.Generator().manual_seed(0)
    x, y = torch.randn(6, 2, generator=source), torch.randn(6, generator=source)
    model = nn.Sequential(nn.Linear(2, 1, bias=False), nn.Linear(1, 1, bias=False))
    nn.init.ones_(model[1].weight).requires_grad_(False)
    nn.init.constant_(model[0].weight, 2.0)
    options = {"likelihood": fl.Gaussian(1.0), "iterations": 1000, "chains": 60, "thinning": 20}
    run = fl.sample(model, [(x[:2], y[:2]), (x[2:], y[2:])], **options)
    covariance = torch.linalg.inv(x.T @ x + torch.eye(2))
    assert_moments(run.samples(), covariance @ (x.T @ y + 2), covariance)


def test_a_cold_temperature_with_noisy_batches_does_not_let_the_decay_win(digits):
    sampler = fl.KroneckerSGHMC(temperature=1e-4, batch_size=8)
    run = fl.sample(mlp, digits[0], sampler, test=digits[1], iterations=300, chains=1)
    assert run.metrics["accuracy"] > 0.9
