"""The default sampler on raw inputs and targets, and on regressions with little noise."""

import math

import pytest
import torch
from torch import nn

import fedlangevin as fl
from fedlangevin.samplers.kronecker.standardisation import Standardisation
from tests.small_problems import assert_moments

_SOURCE = torch.Generator().manual_seed(0)
X, NOISE = torch.randn(120, 3, generator=_SOURCE), torch.randn(120, generator=_SOURCE)
X = (X - X.mean(0)) / X.std(0, correction=0)
Y = X[:, 0].tanh() + 0.3 * NOISE
Y = (Y - Y.mean()) / Y.std(correction=0)
RAW_X, RAW_Y = X * torch.tensor([0.01, 10, 3000]) + torch.tensor([0, 60, 20_000]), 150 + 40 * Y


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def mlp(outputs=1, *middle):
    return lambda: nn.Sequential(nn.Linear(3, 4), *middle, nn.Tanh(), nn.Linear(4, outputs))


def sample(model, x, y, likelihood, **options):
    options = {"iterations": 60, "chains": 2, "likelihood": likelihood} | options
    return fl.sample(model, [(x[:50], y[:50]), (x[50:], y[50:])], **options)


def test_the_gradient_in_these_units_is_autograd_s():
    sizes, origin, z, slope = torch.rand(4, 2, 1, 11, generator=_SOURCE)
    units = Standardisation(origin[0, 0], sizes[0, 0], torch.tensor([3.0, -1, 2]), 2)
    (units.weights(z.requires_grad_()) * slope).sum().backward()
    torch.testing.assert_close(units.gradient(slope.clone()), z.grad)


@pytest.mark.parametrize(
    ("model", "noises"),
    [(mlp(), (0.3, 12)), (mlp(), ("learned",) * 2), (mlp(2), ("predicted",) * 2)],
)
def test_raw_data_gives_the_predictions_of_the_same_data_standardised(model, noises, caplog):
    plain = sample(model, X, Y, fl.Gaussian(noises[0])).uncertainty(X)
    run = sample(model, RAW_X, RAW_Y, fl.Gaussian(noises[1]))
    raw = run.uncertainty(RAW_X)
    torch.testing.assert_close((raw["mean"] - 150) / 40, plain["mean"], atol=0.02, rtol=0)
    torch.testing.assert_close(raw["std"] / 40, plain["std"], atol=0.02, rtol=0)
    assert "The data is raw" in repr(run) and "Standardise" not in caplog.text


def test_a_linear_model_on_raw_data_has_the_posterior_of_a_unit_prior_on_standardised_data():
    model = nn.Sequential(layer := nn.Linear(3, 1), nn.Linear(1, 1, bias=False))
    nn.init.ones_(model[1].weight).requires_grad_(False)
    run = sample(model, RAW_X, RAW_Y, fl.Gaussian(400.0), iterations=800, chains=60, thinning=20)
    rows, start = torch.cat([X, torch.ones(120, 1)], 1), torch.cat([layer.weight[0], layer.bias])
    covariance = torch.linalg.inv(rows.T @ rows / 100 + torch.eye(4))
    mean = covariance @ (rows.T @ Y / 100 + start.detach())
    weights, biases = run.samples().split([3, 1], 2)
    slopes = weights * RAW_X.std(0, correction=0) / 40
    centres = (biases + weights @ RAW_X.mean(0)[:, None] - 150) / 40
    assert_moments(torch.cat([slopes, centres], 2), mean, covariance)


def test_a_model_that_scales_its_own_data_is_left_alone():
    class Scaling(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = mlp()()

        def forward(self, x):
            return 150 + 40 * self.layers((x - RAW_X.mean(0)) / RAW_X.std(0))

    assert "The data is raw" not in repr(sample(Scaling, RAW_X, RAW_Y, fl.Gaussian(12)))


def test_raw_data_that_it_cannot_standardise_is_named(caplog):
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1, bias=False))
    nn.init.xavier_normal_(model[0].weight, 2, torch.Generator().manual_seed(0))
    sample(model, RAW_X, RAW_Y, fl.Gaussian(12))
    assert "Standardise the inputs" not in caplog.text and "Standardise the targets" in caplog.text
    sample(model, RAW_X, RAW_Y, fl.Gaussian(12), sampler=fl.KroneckerSGHMC(edition=1))
    assert "Standardise the inputs" in caplog.text


def test_a_run_on_raw_data_resumes_to_the_same_draws():
    arguments = mlp(1, nn.BatchNorm1d(4)), RAW_X, RAW_Y, fl.Gaussian("learned")
    whole = sample(*arguments)
    sample(*arguments, folder="run", callbacks=lambda step, _: step >= 20)
    assert torch.equal(sample(*arguments, folder="run", resume=True).samples(), whole.samples())


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.05, "learned"])
def test_many_examples_with_little_noise_are_fitted_down_to_it(noise):
    source = torch.Generator().manual_seed(0)
    x = torch.randn(11_000, 3, generator=source)
    y = x[:, 0].sin() + x[:, 1] / 2 + 0.05 * torch.randn(len(x), generator=source)
    clients = [(x[rows], y[rows]) for rows in x[:10_000, 0].argsort().chunk(4)]
    metrics = fl.sample(
        lambda: fl.models.mlp((3,), 1, (64, 64)),
        clients,
        likelihood=fl.Gaussian(noise),
        test=(x[10_000:], y[10_000:]),
    ).metrics
    assert metrics["nll"] < math.log(0.05 * math.sqrt(2 * math.pi * math.e)) + 0.2
