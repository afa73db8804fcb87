import numpy as np
import pytest
import torch
from torch import nn

import fedlangevin as fl
from fedlangevin.data.partitions import partition
from fedlangevin.federation.tasks import Site
from fedlangevin.runs.evaluation.outliers import standing_out


def table(rule, seed, wrong=(), **options):
    """Sum losses whose means differ a hundredfold between labels; even seeds have heavy tails."""
    random, labels = np.random.default_rng(seed), np.arange(3000) % 10
    shape = 5 if seed % 2 else 0.3
    losses = random.gamma(shape, np.geomspace(0.015, 1.5, 10)[labels] / shape).clip(max=5)
    rows = partition(rule, labels, random, 20, **options)
    for client in wrong:
        losses[rows[client]] = random.uniform(1.5, 4, len(rows[client]))
    return np.array([[np.bincount(labels[r], losses[r] ** k, 10) for k in range(3)] for r in rows])


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        ("label_skew", {}),
        ("labels", {"labels": 1}),
        ("dirichlet", {"concentration": 0.1}),
        ("size_skew", {"concentration": 0.3}),
    ],
)
def test_skew_in_labels_or_size_raises_no_alarm(rule, options):
    assert not any(standing_out(table(rule, seed, **options)) for seed in range(50))


def test_several_faulty_clients_are_all_found():
    found = standing_out(table("label_skew", 0, wrong=(2, 5, 11)))
    assert sorted(outlier.client for outlier in found) == [2, 5, 11]


def site(count, offset=0):
    y = torch.arange(count) % 3
    return torch.randn(count, 3) + 3 * torch.eye(3)[y], (y + offset) % 3


def named(caplog, wrong_in_training=True, sampler=None, **options):
    sizes = {"north": 300, "east": 90, "south": 40, "west": 12}
    clients = {n: site(size, n == "east" and wrong_in_training) for n, size in sizes.items()}
    sampler = sampler or fl.FALD(step_size=1e-3, p_c=1)
    run = fl.sample(nn.Linear(3, 3), clients, sampler, iterations=60, chains=2, **options)
    notes = [line for line in str(run).splitlines() if "stands out" in line]
    assert all(note.removeprefix("Note: ") in caplog.text for note in notes)
    return [(note.split()[2], note.split()[10]) for note in notes]


@pytest.mark.parametrize(
    "sampler", [pytest.param(None, marks=pytest.mark.slow), fl.SGLD(step_size=1e-3), fl.FedAvg()]
)
def test_the_run_names_the_client_with_wrong_labels(caplog, sampler):
    assert named(caplog, sampler=sampler) == [("east", "training")]


def test_the_run_judges_the_clients_test_examples_too(caplog):
    test = {"north": site(60), "east": site(60), "south": site(60, offset=1)}
    assert named(caplog, False, test=test) == [("south", "test")]


def test_nobody_is_named_under_masks(caplog):
    assert named(caplog, secure_aggregation=True) == []


def test_a_site_sends_nothing_of_labels_that_it_must_withhold(caplog, monkeypatch):
    monkeypatch.setattr(Site, "withholds", lambda site, examples: 0 < examples <= 30)
    assert named(caplog) == []
