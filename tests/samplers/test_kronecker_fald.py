"""KroneckerFALD against the exact law of unlike Gaussian clients, and as a budget's default."""

import re
from dataclasses import replace

import pytest
import torch
from torch import nn

import fedlangevin as fl
from fedlangevin.optim.orthogonal import orthogonalised
from fedlangevin.samplers.runtime.chain import Chain
from tests.samplers.test_kronecker import correlated_gaussians
from tests.small_problems import assert_moments, plan_for, points_of, serving


@pytest.mark.parametrize(
    ("shapes", "settings", "availability"),
    [({"w": [2, 3]}, {}, 1), ({}, {"temperature": 0.25, "bits": 8}, 1), ({}, {}, 0.8)],
)
def test_it_samples_unlike_gaussian_clients(shapes, settings, availability):
    potential, chains = correlated_gaussians(), 150
    plan = replace(
        plan_for(potential, chains, 2400, 1200), shapes=shapes, availability=availability
    )
    plan = replace(plan, prior=replace(plan.prior, precision=torch.zeros(6)))
    chain = Chain(fl.KroneckerFALD(p_c=0.25, **settings), serving(potential), plan)
    # P grows as 1/√T, so this keeps the step's own bias the same at each temperature.
    step = 0.1 * settings.get("temperature", 1) ** 0.5
    chain.start(torch.zeros(chains, 1, 6, dtype=torch.float64), step)
    chain.prepare()
    covariance = potential.precisions.sum(0).inverse() * settings.get("temperature", 1)
    assert_moments(points := points_of(chain), potential.mode, covariance)
    # One figure over all directions is precise enough to show a variance that is a tenth too large.
    centred = points - potential.mode
    by_chain = (centred @ covariance.inverse() * centred).mean((1, 2))
    assert abs(by_chain.mean() - 1) < 4 * by_chain.std() / chains**0.5 < 0.15
    assert chain.traffic.rounds == 600


@pytest.mark.parametrize("shape", [(4, 9), (9, 4), (1, 5), (6, 6)])
def test_orthogonalising_applies_the_polynomial_to_the_singular_values(shape):
    matrices = torch.randn(3, *shape, dtype=torch.float64)
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    values = values / values.norm(dim=1, keepdim=True)
    for _ in range(4):
        values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
    torch.testing.assert_close(orthogonalised([matrices])[0], left * values[:, None] @ right)
    assert not orthogonalised([0 * matrices])[0].any()


def skewed_images():
    source = torch.Generator().manual_seed(0)
    patterns = torch.randn(3, 1, 6, 6, generator=source)
    labels = [torch.tensor([own] * 40 + [0, 1, 2] * 3) for own in range(3)]
    return [(patterns[y] + torch.randn(len(y), 1, 6, 6, generator=source), y) for y in labels]


def convolutional():
    layers = nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten(), nn.Linear(64, 3)
    return nn.Sequential(*layers)


def dense():
    return nn.Sequential(nn.Flatten(), nn.Linear(36, 120), nn.BatchNorm1d(120), nn.Linear(120, 3))


@pytest.mark.parametrize("build", [convolutional, dense])
def test_a_budget_of_few_rounds_chooses_it_and_a_resume_gives_the_same_draws(build, caplog):
    data = skewed_images()
    options = {"rounds": 30, "iterations": 60, "chains": 2, "test": data[0]}
    whole = fl.sample(build, data, **options)
    assert "Within rounds=30, the default for a network is sampler=kronecker_fald" in caplog.text
    assert 27 <= whole.metrics["total_rounds"] <= 30 and whole.metrics["accuracy"] > 0.9
    for stop in (21, 53):
        again = {"folder": f"at {stop}", "resume": True, **options}
        fl.sample(build, data, callbacks=lambda k, _, stop=stop: k >= stop, **again)
        assert fl.sample(build, data, **again).samples().equal(whole.samples())


def test_both_directions_are_rounded_alike():
    sampler = fl.KroneckerFALD(bits=4, p_c=0.5, decay=0.1, temperature=0)
    run = fl.sample(dense, skewed_images(), sampler, iterations=400, chains=1)
    d = run.samples().shape[2]
    two_vectors_of_four_bits = 200 * 3 * d
    assert 1 < run.metrics["bytes_up"] / two_vectors_of_four_bits < 1.1
    metrics_sent = 8 * 3 * 4 * (d + 120**2 * 2 + 36**2)
    assert run.metrics["bytes_down"] < run.metrics["bytes_up"] + 1.1 * metrics_sent


@pytest.mark.parametrize(
    ("rounds", "asked", "labels_each", "steps"),
    [
        (50, None, 4, 500),
        (200, None, 4, 800),
        (400, None, 4, 1000),
        (200, 300, 4, 300),
        (200, None, 1, 500),
    ],
)
def test_more_rounds_get_more_steps_where_those_help(rounds, asked, labels_each, steps, caplog):
    labels = torch.arange(2500) % labels_each
    data = [(torch.randn(2500, 6), (client + labels) % 4) for client in range(4)]
    model = nn.Sequential(nn.Linear(6, 2000), nn.ReLU(), nn.Linear(2000, 4))
    fl.sample(model, data, rounds=rounds, iterations=asked, callbacks=lambda *_: True)
    planned = re.search(r"chain\(s\) of ([\d,]+) iterations", caplog.text)[1].replace(",", "")
    assert int(planned) == pytest.approx(steps, rel=0.03)
