import pytest
import torch

from fedlangevin import FALD, VRFALDStar
from fedlangevin.potentials.gaussian import GaussianPotential
from tests.small_problems import assert_moments, draws, points_of, started, unequal_gaussians


@pytest.mark.parametrize("tau", [0, 1])
def test_participation_adds_the_variance_of_a_sample_of_the_clients_gradients(tau):
    """With a round at every step and unit precisions, the server's point is an AR(1) process."""
    means = torch.tensor([-3.0, -1.0, 0.0, 2.0, 7.0], dtype=torch.float64)
    potential = GaussianPotential(means[:, None], torch.ones(5, 1, 1, dtype=torch.float64))
    h, gamma = 0.04, 0.2
    sampler = FALD(step_size=h, p_c=1, tau=tau, participation=0.4)
    chain = started(sampler, potential, 20, 8000, 100)
    added = gamma**2 * (1 / 2 - 1 / 5) * means.var()
    assert_moments(points_of(chain), means.mean(), (2 * h + added) / (1 - (1 - gamma) ** 2), 40)
    assert chain.traffic.bytes_up == 8000 * 20 * 2 * 8


@pytest.mark.parametrize("tau", [0, 1])
def test_with_like_clients_it_leaves_the_law_as_it_is(tau):
    potential = GaussianPotential(torch.zeros(4, 1).double(), torch.ones(4, 1, 1).double())
    sampler = FALD(step_size=0.05, p_c=0.5, tau=tau, participation=0.25, schedule="periodic")
    assert_moments(draws(sampler, potential, 200, 600, 100), 0, 0.1 / (1 - 0.8**2))


@pytest.mark.parametrize(
    "sampler",
    [
        FALD(step_size=0.02, p_c=1, participation=0.34),
        VRFALDStar(step_size=0.02, p_c=0.3, q_c=0.2, participation=0.34),
    ],
)
def test_the_mean_stays_exact_on_unequal_clients(sampler):
    potential = unequal_gaussians()
    blocks = torch.stack(
        [b.mean(0) for b in draws(sampler, potential, 20, 8000, 200).mean(0).tensor_split(40)]
    )
    assert ((blocks.mean(0) - potential.mode).abs() < 4 * blocks.std(0) / 40**0.5).all()
