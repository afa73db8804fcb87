"""What a round of a Kronecker sampler launches on the simulated accelerator.

tests/samplers/test_operation_counts.py runs this file. With `-s`, it prints the counts. As for
FALD, an operation is one that computes: a view launches nothing.
"""

import logging
import math
from collections import Counter

import pytest
import torch
from torch import nn

import fedlangevin as fl
from fedlangevin import api, graphs
from fedlangevin.models import lenet5, resnet20
from fedlangevin.runs.storage.files import Checkpoint
from fedlangevin.samplers.kronecker.local_steps import LocalState
from fedlangevin.samplers.runtime.chain import Chain
from tests.accelerator.device import DEVICE, running


@pytest.fixture
def accelerator(monkeypatch):
    """It stands in for `device=cuda`, and captures no graphs."""
    monkeypatch.setattr(api, "choose_device", lambda *_, **__: DEVICE)
    with running() as simulated:
        yield simulated


def clients(*shape):
    torch.manual_seed(0)
    return [(torch.randn(6, *shape), torch.randint(10, (6,))) for _ in range(2)]


class CountedEnoughError(Exception):
    pass


def costs_of_rounds(accelerator, monkeypatch, build, sampler, burn_in, rounds):
    """Return the counts of the first rounds. `step` is what the sampler's own step computes."""
    costs, advance = [], Chain.advance

    def as_step(method):
        def counted(*arguments):
            before = accelerator.counts["compute"]
            result = method(*arguments)
            accelerator.counts["step"] += accelerator.counts["compute"] - before
            return result

        return counted

    def counted_round(chain, limit):
        accelerator.counts.clear()
        point = advance(chain, limit)
        costs.append(Counter(accelerator.counts))
        if len(costs) == rounds:
            raise CountedEnoughError
        return point

    monkeypatch.setattr(Chain, "advance", counted_round)
    monkeypatch.setattr(Checkpoint, "save", lambda *_: None)
    monkeypatch.setattr(fl.KroneckerLangevin, "step", as_step(fl.KroneckerLangevin.step))
    for name in ("orthogonal_direction", "langevin_kick"):
        monkeypatch.setattr(LocalState, name, as_step(getattr(LocalState, name)))
    data, length = clients(3, 12, 12), {"iterations": 40, "burn_in": burn_in, "thinning": 10}
    with pytest.raises(CountedEnoughError):
        fl.sample(build((3, 12, 12), 10), data, sampler, chains=2, device="cuda", **length)
    print(type(sampler).__name__, build.__name__, *map(dict, costs), sep="\n  ")
    return costs


@pytest.mark.parametrize(
    ("build", "sizes", "most_in_burn_in", "most_after_it"),
    [(lenet5, 7, (120, 200), (75, 155)), (resnet20, 8, (170, 780), (115, 720))],
)
def test_the_default_sampler_s_round(
    build, sizes, most_in_burn_in, most_after_it, accelerator, monkeypatch
):
    """The limits are for the optimizer's step and for the whole round."""
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda M: calls.append(M.shape[1]) or eigh(M))
    sampler = fl.KroneckerSGHMC(edition=2)
    _, refresh, learning, _, frozen = costs_of_rounds(
        accelerator, monkeypatch, build, sampler, burn_in=3, rounds=5
    )
    for cost, (in_step, in_round) in ((learning, most_in_burn_in), (frozen, most_after_it)):
        assert 0 < cost["step"] <= in_step and cost["compute"] <= in_round and not cost["reads"]
    assert len(calls) == 2 * sizes == 2 * len(set(calls))
    assert refresh["compute"] <= learning["compute"] + 100


def deep(shape, classes):
    """Its equal layers stack as ResNet-20's do, and it is far cheaper to simulate."""
    layers = [nn.Linear(4, 4) for _ in range(12)]
    return nn.Sequential(
        nn.Flatten(), nn.Linear(math.prod(shape), 4), *layers, nn.Linear(4, classes)
    )


@pytest.mark.parametrize(
    ("build", "most_in_training", "most_after_it"),
    [(lenet5, (120, 305), (85, 205)), (deep, (50, 205), (62, 185))],
)
def test_a_round_of_one_local_step(
    build, most_in_training, most_after_it, accelerator, monkeypatch
):
    _, training, *_, frozen = costs_of_rounds(
        accelerator, monkeypatch, build, fl.KroneckerFALD(p_c=1), burn_in=3, rounds=5
    )
    for cost, (in_step, in_round) in ((training, most_in_training), (frozen, most_after_it)):
        assert 0 < cost["step"] <= in_step and cost["compute"] <= in_round
    assert not frozen["reads"]


@pytest.mark.parametrize(
    ("sampler", "names"),
    [
        (fl.KroneckerSGHMC(edition=2, decay=0.5, temperature=0.1), ["the Kronecker step"]),
        (fl.KroneckerFALD(p_c=0.5), ["the Kronecker step", "the orthogonalised step"]),
    ],
)
def test_replayed_steps_give_the_same_chain_and_a_failed_capture_is_told(
    sampler, names, accelerator, monkeypatch, caplog
):
    def samples():
        data = clients(3)
        model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 10))
        length = {"iterations": 24, "burn_in": 13, "thinning": 11}
        with graphs.watching() as outcomes:
            run = fl.sample(model, data, sampler, chains=2, device="cuda", **length)
        return run.samples(), [outcomes[name] for name in names]

    def refuse(work, device):
        raise RuntimeError("no room")

    monkeypatch.setitem(graphs.CAPTURES, DEVICE.type, refuse)
    with caplog.at_level(logging.INFO):
        eager, outcomes = samples()
    assert set(outcomes) == {"dropped: no room"}
    assert all(f"without a CUDA graph of {name}" in caplog.text for name in names)
    monkeypatch.setitem(graphs.CAPTURES, DEVICE.type, accelerator.capture)
    replayed, outcomes = samples()
    assert set(outcomes) == {graphs.CAPTURED} and torch.equal(replayed, eager)
