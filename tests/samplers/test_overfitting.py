"""The defaults on labels that are mostly noise, where a large network would learn them by heart."""

import pytest
import torch
from torch import nn

import fedlangevin as fl
from fedlangevin.networks.validation import SCALES
from fedlangevin.samplers.kronecker import tuning

INPUTS = 20
RAISED = "so the decay was raised"


def logistic_labels(count, seed):
    """Return examples whose label depends weakly on one input."""
    source = torch.Generator().manual_seed(seed)
    x = torch.randn(count, INPUTS, generator=source)
    return x, x[:, 0].sigmoid().bernoulli(generator=source).long()


def wide():
    hidden = nn.Linear(INPUTS, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(64, 2))


def noisy_clients():
    return [logistic_labels(600, seed) for seed in range(3)]


@pytest.mark.parametrize("rounds", [None, 60])
def test_noisy_labels_raise_the_decay_which_lowers_the_nll(rounds, monkeypatch):
    x, y = logistic_labels(10_000, seed=9)
    raised = fl.sample(wide, noisy_clients(), rounds=rounds)
    monkeypatch.setattr(tuning, "overfits", lambda *_: False)
    kept = fl.sample(wide, noisy_clients(), rounds=rounds)
    assert RAISED in str(raised) and RAISED not in str(kept)
    gains = (raised.predict(x) / kept.predict(x)).log().gather(1, y[:, None])
    assert gains.mean() > 3 * gains.std() / len(y) ** 0.5
    assert raised.metrics["total_rounds"] == kept.metrics["total_rounds"]


def test_the_sampling_of_local_steps_has_half_the_raise():
    first = fl.sample(wide, noisy_clients(), rounds=60, iterations=240, chains=1).metrics["decay"]
    raised = fl.sample(wide, noisy_clients(), rounds=60, iterations=240, chains=2).metrics["decay"]
    assert raised == pytest.approx(2 * first)


@pytest.mark.parametrize("rounds", [None, 60])
def test_a_run_that_stops_between_the_finding_and_the_raise_resumes_alike(rounds, monkeypatch):
    data, options = noisy_clients(), {"rounds": rounds, "iterations": 200, "chains": 2}
    asked = []
    monkeypatch.setattr(tuning, "overfits", lambda *_: asked.append(True) or True)
    again = {"folder": "stopped", "resume": True, **options}
    fl.sample(wide, data, callbacks=lambda *_: bool(asked), **again)
    resumed = fl.sample(wide, data, **again)
    assert RAISED in str(resumed) and len(asked) == 1
    assert resumed.samples().equal(fl.sample(wide, data, **options).samples())


@pytest.mark.parametrize(
    "sampler", [fl.KroneckerSGHMC(), fl.KroneckerSGHMC(edition=2, decay=0.1)], ids=str
)
def test_a_given_decay_and_the_first_edition_are_never_raised(sampler, monkeypatch):
    monkeypatch.setattr(tuning, "overfits", lambda *_: True)
    assert RAISED not in str(fl.sample(wide, noisy_clients(), sampler, iterations=100))


@pytest.mark.parametrize(
    ("best_scale", "of_strong", "of_weak", "expected"),
    [
        (0.7, 400, 450, True),
        (1.0, 400, 450, False),
        (0.7, 450, 400, False),
        (0.7, 400, torch.inf, False),
    ],
)
def test_overfitting_is_overconfidence_that_a_stronger_decay_lessens(
    best_scale, of_strong, of_weak, expected
):
    losses = torch.tensor([[of_weak], [of_strong]]) + 500 * (SCALES / best_scale).log().square()
    assert tuning.overfits(losses, decays=[0.25, 0.5]) is expected
