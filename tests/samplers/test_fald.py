import math

import pytest
import torch
from torch import nn

from fedlangevin import FALD, SGLD, Gaussian, VRFALDStar
from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.randomness import Stream
from fedlangevin.theory.stationary import fald_moments, vr_fald_star_moments
from tests.small_problems import (
    assert_moments,
    draws,
    errors_in_standard_errors,
    network,
    points_of,
    random_clients,
    started,
    unequal_gaussians,
)


@pytest.mark.parametrize("kind", [FALD, VRFALDStar])
@pytest.mark.parametrize("tau", [0, 0.5, 1])
@pytest.mark.slow
def test_the_posterior_of_a_mean_from_clients_of_unequal_size(kind, tau):
    """Observations y ~ N(x, 1) and the prior N(0, 0.1), with mini-batches."""
    sizes = (2, 12, 26)
    y = torch.randn(40, generator=torch.Generator().manual_seed(0)) / 2
    y += torch.tensor([-3.0, 0.0, 2.0]).repeat_interleave(torch.tensor(sizes))
    module = nn.Linear(1, 1, bias=False)
    precision = 40 + 1 / 0.1
    nn.init.constant_(module.weight, float(y.sum()) / precision)
    clients = Clients(Examples(torch.ones(40, 1), y), sizes, range(3))
    potential = network(module, clients, Gaussian(1.0), prior_variance=0.1)
    sampler = kind(step_size=0.02 / precision, p_c=0.9, tau=tau, batch_size=8)
    points = draws(sampler, potential, chains=300, iterations=900, burn_in=200)
    assert_moments(points, y.sum() / precision, 1 / precision)


@pytest.mark.parametrize("tau", [0, 0.5, 1])
@pytest.mark.parametrize("schedule", ["random", "periodic"])
def test_fald_has_its_exact_stationary_law(tau, schedule):
    potential, shared = unequal_gaussians(), {"p_c": 0.25, "tau": tau, "temperature": 0.7}
    points = draws(FALD(step_size=0.04, schedule=schedule, **shared), potential, 50, 8000, 200)
    exact = fald_moments(potential, h=0.04, periodic=schedule == "periodic", **shared)
    assert_moments(points, *exact, blocks=40)


@pytest.mark.parametrize("tau", [0, 0.5, 1])
def test_vr_fald_star_has_its_exact_stationary_law(tau):
    potential, shared = unequal_gaussians(), {"p_c": 0.25, "q_c": 0.1, "tau": tau}
    points = draws(VRFALDStar(step_size=0.04, **shared), potential, 100, 6000, 200)
    assert_moments(points, *vr_fald_star_moments(potential, h=0.04, **shared), blocks=40)


def test_vr_fald_star_removes_the_drift_that_fald_has():
    potential = unequal_gaussians()

    def error_of_mean(sampler):
        points = draws(sampler, potential, 200, 1500, 200)
        return errors_in_standard_errors(points, potential.mode, potential.covariance)[0]

    assert error_of_mean(FALD(step_size=0.02, p_c=0.1)) > 40
    assert error_of_mean(VRFALDStar(step_size=0.02, p_c=0.1, q_c=0.1)) < 4


def test_the_lower_bound_s_two_clients():
    (mu1, mu2), (v1, v2), gamma = (-1.0, 2.0), (0.5, 3.0), 0.2
    variance = 1 / (1 / v1 + 1 / v2)
    mode = variance * (mu1 / v1 + mu2 / v2)
    half = gamma * variance / 2
    m_gamma = (mode - half * (mu1 / v1**2 + mu2 / v2**2)) / (1 - half * (1 / v1**2 + 1 / v2**2))
    means, precisions = torch.tensor([[mu1], [mu2]]), torch.tensor([[[1 / v1]], [[1 / v2]]])
    potential = GaussianPotential(means.double(), precisions.double())
    sampler = FALD(step_size=gamma / 2, p_c=0.5, schedule="periodic")
    points = draws(sampler, potential, 500, 2000, 100)
    assert errors_in_standard_errors(points, m_gamma, 0)[0] < 4
    assert errors_in_standard_errors(points, mode, 0)[0] > 10
    exact_mean, _ = fald_moments(potential, h=gamma / 2, p_c=0.5, periodic=True)
    assert float(exact_mean) == pytest.approx(m_gamma, rel=1e-6)


def test_one_client_that_always_communicates_is_sgld():
    potential = network(nn.Linear(4, 3), random_clients((4,), sizes=(30,)))
    fald = draws(FALD(step_size=1e-3, p_c=1, batch_size=5), potential, 2, 50)
    assert torch.equal(fald, draws(SGLD(step_size=1e-3, batch_size=5), potential, 2, 50))


def test_vr_fald_star_follows_the_algorithm_box_client_by_client():
    potential, h, tau, seed = unequal_gaussians(), 0.03, 0.3, 4
    chain = started(VRFALDStar(step_size=h, p_c=0.3, q_c=0.3, tau=tau), potential, seed=seed)
    b, gamma, like = 3, 3 * h, potential.mode[None, None]

    def gradient(i, at):
        return potential.precisions[i] @ (at - potential.means[i])

    x, y, rounds = [potential.mode] * b, potential.mode, 1
    c = sum(gradient(i, y) for i in range(b)) / b
    for k in range(40):
        z = Stream(seed, "noise").normal_like(k, like)[0, 0]
        own = Stream(seed, "private noise", b, range(b)).normal_like(k, like)[0]
        noise = [math.sqrt(tau / b) * z + math.sqrt(1 - tau) * own[i] for i in range(b)]
        g = [gradient(i, x[i]) - gradient(i, y) + c for i in range(b)]
        if Stream(seed, "refreshes").coin(k, 0.3):
            y = sum(x) / b
            c, rounds = sum(gradient(i, y) for i in range(b)) / b, rounds + 2
        x = [x[i] - gamma * g[i] + math.sqrt(2 * gamma) * noise[i] for i in range(b)]
        if Stream(seed, "rounds").coin(k, 0.3):
            x, rounds = [sum(x) / b] * b, rounds + 1
        chain.advance(k + 1)
        torch.testing.assert_close(chain.position()[0], torch.stack(x))
    size = rounds * b * 2 * 8
    assert chain.traffic.counts() == {"rounds": rounds, "bytes_up": size, "bytes_down": size}


def test_q_c_auto_is_the_share_of_the_data_in_one_iteration():
    potential = network(nn.Linear(4, 3), random_clients((4,), sizes=(9, 3, 14)))
    chain = started(VRFALDStar(step_size=1e-3, batch_size=4), potential)
    assert chain.sampler.summary() == {"q_c": (4 + 3 + 4) / 26}


@pytest.mark.parametrize(("schedule", "factor"), [("polynomial", 1.5**-0.55), ("cyclical", 0.5)])
def test_a_schedule_scales_the_local_step(schedule, factor):
    sampler = FALD(step_size=0.01, p_c=1, temperature=0, step_schedule=schedule, step_period=20)
    chain = started(sampler, potential := unequal_gaussians(), 1, 11)
    chain.clients.site.state.x += 1
    before, after = points_of(chain)[:, -2:].split(1, 1)
    gradient = potential.full_gradient(before).sum(1, keepdim=True)
    torch.testing.assert_close(after, before - 0.01 * factor * gradient)
