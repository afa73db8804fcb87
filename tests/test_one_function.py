"""Sampling, `predict` and `to_module` are one function, and the loss reaches what is sampled.

The answer is always the user's own module, loaded with each draw and called as it was sampled.
"""

import copy
from collections import namedtuple
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributions import Normal
from torch.testing import assert_close

import fedlangevin as fl
from fedlangevin.networks.likelihoods import Likelihood

SOURCE = torch.Generator().manual_seed(0)
X, VALUES = torch.randn(12, 4, generator=SOURCE), torch.randn(12, 3, generator=SOURCE)
LABELS = torch.arange(12) % 3
PADDED = torch.randint(1, 6, (12, 4), generator=SOURCE) * (torch.arange(4) <= LABELS[:, None])
Pair = namedtuple("Pair", "mean spread")
cross_entropy, close = (
    partial(F.cross_entropy, reduction="none"),
    partial(assert_close, atol=1e-5, rtol=0),
)


def sample(model, x=X, y=LABELS, **options):
    length = {"iterations": 6, "burn_in": 2, "thinning": 2, "chains": 1, "progress": False}
    sampler, clients = fl.FALD(step_size=1e-3, p_c=1), [(x[:7], y[:7]), (x[7:], y[7:])]
    return fl.sample(model, clients, sampler=sampler, folder="run", **length | options)


def by_draw(run, model, function):
    model, each = copy.deepcopy(model), []
    for draw in range(run.samples().shape[1]):
        model.load_state_dict(run.state_dict(draw))
        each.append(function(model).detach().double())
    return torch.stack(each)


def assert_predicts(run, model, x, expected):
    for opened in (run, fl.load_run("run", model=model)):
        close(opened.predict(x), expected)
        close(opened.to_module().eval()(x), expected)
        close(opened.to_module()(x[:1]), expected[:1])


class Heads(nn.Module):
    def __init__(self, form):
        super().__init__()
        self.body, self.one, self.other = nn.Linear(4, 5), nn.Linear(5, 3), nn.Linear(5, 3)
        self.form = form

    def forward(self, x):
        features = self.body(x).tanh()
        return self.form(self, features, self.one(features), self.other(features))


class Encoder(nn.Module):
    def __init__(self, is_frozen=False):
        super().__init__()
        layer = nn.TransformerEncoderLayer(4, 2, 4, dropout=0.0, batch_first=True)
        self.embedding, self.encoder = nn.Embedding(6, 4), nn.TransformerEncoder(layer, 1)
        self.requires_grad_(not is_frozen).train(not is_frozen)
        self.head = nn.Linear(4, 3)

    def forward(self, tokens):
        encoded = self.encoder(self.embedding(tokens), src_key_padding_mask=tokens == 0)
        return self.head(encoded.sum(1))


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize(
    ("build", "x"),
    [
        (Encoder, PADDED),
        (lambda: Encoder().eval(), PADDED),
        (partial(Encoder, is_frozen=True), PADDED),
        (partial(Heads, lambda net, _, a, b: a if net.training else a + b), X),
        (partial(Heads, lambda net, _, a, b: (a + b).squeeze()), X),
    ],
)
def test_predictions_are_those_of_the_module_as_it_was_sampled(build, x):
    run = sample(model := build(), x, engine="loop")
    assert_predicts(run, model, x, by_draw(run, model, lambda m: m(x).softmax(1)).mean(0))


def test_functional_dropout_is_off_when_served_and_exported():
    run = sample(model := Heads(lambda net, _, a, b: F.dropout(a + b)))
    expected = by_draw(run, Heads(lambda net, _, a, b: a + b), lambda m: m(X).softmax(1)).mean(0)
    assert_predicts(run, model, X, expected)
    close(torch.export.export(run.to_module(), (X,)).module()(X), expected)


def test_a_model_that_differs_without_a_gradient_is_refused():
    with pytest.raises(fl.InputError, match="other outputs without a gradient"):
        sample(Heads(lambda net, _, a, b: a + b if torch.is_grad_enabled() else a), engine="loop")


class Meddles(nn.Linear):
    def train(self, mode=True):
        self.weight.data += 1
        return super().train(mode)

    def forward(self, x):
        self.weight.data.clamp_(max=0.1)
        return super().forward(x)


def test_large_frozen_weights_stay_as_the_user_has_them():
    model = nn.Sequential(
        Meddles(4, 2**16).requires_grad_(False), nn.AdaptiveAvgPool1d(2), nn.Linear(2, 3)
    )
    before = model[0].weight.clone()
    run = sample(model)
    close(run.to_module().train().eval()(X), run.predict(X))
    assert torch.equal(model[0].weight, before)


def test_a_layer_that_writes_to_a_sampled_weight_is_named(caplog):
    sample(nn.Sequential(Meddles(4, 3)))
    assert "writes to its sampled weights as it runs (0.weight)" in caplog.text


def test_parameters_that_the_loss_never_reaches_are_named(caplog):
    sample(Heads(lambda net, _, a, b: (a, b)), likelihood=cross_entropy)
    assert "moves them: other.weight, other.bias." in caplog.text


def test_features_before_the_logits_are_refused():
    with pytest.raises(fl.InputError, match=r"5 logits.*3 classes, as outputs\[1\]"):
        sample(Heads(lambda net, features, a, b: (features, a)))


class OwnNormal(Likelihood):
    def nll(self, outputs, targets):
        return -Normal(outputs[0], outputs[1].exp()).log_prob(targets).sum(1)


@pytest.mark.parametrize(
    ("form", "likelihood"),
    [
        (lambda *pair: pair, lambda out, y: -Normal(out[0], out[1].exp()).log_prob(y)),
        (Pair, lambda out: Normal(out.mean, out.spread.exp())),
        (lambda a, b: {"m": a, "s": [b]}, lambda out: Normal(out["m"], out["s"][0].exp())),
        (Pair, OwnNormal()),
    ],
)
def test_a_likelihood_gets_all_of_the_outputs(form, likelihood, caplog):
    model = Heads(lambda net, _, a, b: form(a, b))
    run = sample(model, y=VALUES, likelihood=likelihood)
    plain = Heads(lambda net, _, a, b: Normal(a, b.exp()).log_prob(VALUES).sum(1))
    each = by_draw(run, plain, lambda m: m(X))
    expected = -float(each.exp().mean(0).log().mean())
    for opened in (run, fl.load_run("run", model=model, likelihood=likelihood)):
        assert opened.evaluate(X, VALUES)["nll"] == pytest.approx(expected, rel=1e-5)
    close(run.to_module()(X), run.predict(X))
    assert "no effect" not in caplog.text


@pytest.mark.parametrize(
    ("form", "loss"),
    [
        (lambda net, features, a, b: (features, a), lambda out, y: cross_entropy(out[1], y)),
        (
            lambda net, _, a, b: (a, b) if net.training else a,
            lambda out, y: cross_entropy(out[0], y) + 0.4 * cross_entropy(out[1], y),
        ),
    ],
)
def test_a_classifier_of_several_outputs_predicts_from_its_logits(form, loss):
    run = sample(model := Heads(form), likelihood=loss)
    each = by_draw(run, Heads(lambda net, _, a, b: a), lambda m: m(X).softmax(1))
    assert_predicts(run, model, X, each.mean(0))
