"""Each tensor's role, whether it counts as trained, and rules without cliffs."""

import json
from functools import partial
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import fedlangevin as fl
from fedlangevin.samplers.kronecker import rules


class HeadFirst(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(32, 4)
        self.embed, self.pos = nn.Embedding(20, 32), nn.Parameter(torch.zeros(1, 5, 32))
        self.body = nn.Sequential(nn.Linear(32, 48), nn.Tanh(), nn.Linear(48, 32), nn.LayerNorm(32))

    def forward(self, tokens):
        return self.head(self.body(self.embed(tokens) + self.pos).mean(1))


def clients():
    tokens = torch.randint(20, (240, 5), generator=torch.Generator().manual_seed(0))
    return list(zip(tokens.chunk(3), (tokens[:, 0] % 4).chunk(3), strict=True))


def decisions(model, sampler=None):
    fl.sample(model, clients(), sampler, iterations=3, chains=1, folder="run")
    return {one["name"]: one for one in json.loads(Path("run/run.json").read_text())["decisions"]}


def trained(module):
    optimizer = torch.optim.Adam(module.parameters(), 0.02)
    for tokens, labels in clients() * 40:
        optimizer.zero_grad()
        nn.functional.cross_entropy(module(tokens), labels).backward()
        optimizer.step()
    return module


def test_a_tensor_s_kind_comes_from_its_module_and_the_head_is_the_last_to_run():
    found = decisions(HeadFirst())
    names = ("head.weight", "body.2.weight", "embed.weight", "pos", "body.3.weight", "body.3.bias")
    kinds = ["head", "matrix", "embedding", "embedding", "gain", "bias"]
    assert [found[name]["kind"] for name in names] == kinds


STARTS = {
    "torch": lambda weight: None,
    "xavier": nn.init.xavier_uniform_,
    "xavier normal": nn.init.xavier_normal_,
    "he": nn.init.kaiming_normal_,
    "narrow": lambda weight: nn.init.trunc_normal_(weight, std=0.02),
    "orthogonal": nn.init.orthogonal_,
}


@pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)
def test_every_random_start_is_new_and_all_but_its_gains_decay_to_zero(start):
    model = HeadFirst()
    for layer in (model.head, model.body[0], model.body[2]):
        start(layer.weight)
    found = decisions(model).values()
    assert not any(one["is_trained"] for one in found)
    assert all(one["decays_to_zero"] == (one["kind"] != "gain") for one in found)


@pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)
def test_a_new_head_that_is_declared_before_a_trained_body_is_new(start):
    model = trained(HeadFirst())
    model.head.reset_parameters()
    start(model.head.weight)
    new = {name for name, one in decisions(model).items() if not one["is_trained"]}
    assert {"head.weight", "head.bias"} <= new
    assert not new & {"embed.weight", "pos", "body.0.weight", "body.2.weight", "body.2.bias"}
    assert "body.3.weight" not in new


def test_a_small_trained_head_counts_as_trained():
    assert all(one["is_trained"] for one in decisions(trained(HeadFirst())).values())


def test_the_user_says_what_is_trained():
    found = decisions(HeadFirst(), fl.KroneckerFALD(trained=["body", "e*"]))
    assert {name for name in found if not found[name]["is_trained"]} == {
        "pos",
        "head.weight",
        "head.bias",
    }
    with pytest.raises(fl.InputError, match="'bdy', which matches no sampled parameter"):
        fl.sample(HeadFirst(), clients(), fl.KroneckerFALD(trained=["bdy"]))


@pytest.mark.parametrize("sampler", [fl.KroneckerSGHMC, fl.KroneckerFALD])
def test_a_gain_that_the_data_ignores_stays_at_1_while_a_weight_decays_to_0(sampler):
    class Ignoring(HeadFirst):
        def forward(self, tokens):
            return super().forward(tokens) * 1e-30

    edition = {"edition": 2} if sampler is fl.KroneckerSGHMC else {}
    made = sampler(decay=3, temperature=1e-12, step_size=0.05, **edition)
    state = fl.sample(Ignoring(), clients(), made, iterations=80, chains=1).state_dict()
    assert state["body.3.weight"].sub(1).abs().max() < 0.01
    assert state["body.0.weight"].abs().max() < 0.01


@given(st.integers(500, 400_000), st.integers(10, 3000))
def test_one_percent_more_parameters_change_the_work_little(dimension, size):
    def work(d):
        sizes = (size,) * 20
        return (
            rules.rounds(sizes, d, 2) * rules.chains(sizes, d, 2) * rules.usual_share(sizes, d, 2)
        )

    # The most is one chain in three, since chains are whole.
    for d in (dimension, 4090, 199_990):
        assert 0.6 < work(d + d // 100) / work(d) < 1.3


@pytest.mark.parametrize("sampler", [fl.KroneckerFALD, partial(fl.KroneckerSGHMC, edition=2)])
@pytest.mark.parametrize(
    ("width", "options", "batch_size"),
    [(2000, {}, 32), (2000, {"prior_variance": 1.0}, 128), (50, {}, 400)],
)
def test_only_a_large_tuned_classifier_gets_small_batches(sampler, width, options, batch_size):
    """The noise of small batches would heat a given posterior, and a small model needs none."""
    data = [(torch.randn(400, 6), torch.arange(400) % 4) for _ in range(4)]
    model = nn.Sequential(nn.Linear(6, width), nn.ReLU(), nn.Linear(width, 4))
    run = fl.sample(model, data, sampler(), iterations=4, chains=1, **options)
    assert run.metrics["batch_size"] == batch_size


@given(st.integers(500, 400_000), st.integers(10, 3000))
def test_one_percent_more_parameters_change_a_classifiers_batch_little(dimension, size):
    for d in (dimension, 1020, 4090, 16_380):
        before, after = (
            rules.batch_size((size,) * 20, n, 20, 2, tunes_temperature=True)
            for n in (d, d + d // 100)
        )
        # Batches are whole, and all the data is one batch for as long as that is nearly free.
        assert abs(after - before) <= 1 + 0.07 * before or before >= 0.9 * size > 180
