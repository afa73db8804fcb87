import math

import pytest
import torch
from torch import nn

import fedlangevin as fl
from fedlangevin.federation.messages import bytes_of
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.samplers.runtime.differences import compressed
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


def exact_law(potential, h, beta, p, temperature, gaps):
    """Of the average at a round, from the moments of (X^1.., V^1.., 1) carried from round to round.

    `gaps` gives the chance of each number of steps between two rounds.
    """
    b, d = potential.means.shape
    n, eye = b * d, torch.eye(b * d, dtype=torch.float64)
    pull = b * h * p.repeat(b)[:, None] * torch.block_diag(*potential.precisions)
    kick = torch.cat([-pull, beta * eye, (pull @ potential.means.flatten())[:, None]], 1)
    step = torch.eye(2 * n + 1, dtype=torch.float64)
    step[:n], step[n:-1] = step[:n] + kick, kick
    shared = torch.diag((2 * (1 - beta) * h * temperature * p).sqrt()).repeat(2 * b, 1)
    noise = nn.functional.pad(shared @ shared.T, (0, 1, 0, 1))
    drift = eye - eye[:d, :d].repeat(b, b) / b
    moments = torch.zeros_like(step)
    moments[-1, -1] = 1
    for _ in range(300):
        carried, moments = moments, 0
        for gap in range(1, max(gaps) + 1):
            carried, meet = step @ carried @ step.T + noise, torch.eye(2 * n + 1).double()
            meet[:n, :n], meet[n:-1, :n] = eye - drift, -drift / gap
            moments = moments + gaps.get(gap, 0) * meet @ carried @ meet.T
        moments = moments / moments[-1, -1]
    mean = moments[:d, -1]
    return mean, moments[:d, :d] - mean.outer(mean)


@pytest.mark.parametrize(
    ("schedule", "p_c", "gaps"),
    [
        ("periodic", 1, {1: 1}),
        ("periodic", 0.25, {4: 1}),
        ("random", 0.5, {gap: 0.5**gap for gap in range(1, 25)}),
    ],
)
def test_fed_sghmc_has_its_exact_stationary_law(schedule, p_c, gaps):
    potential, p = unequal_gaussians(), torch.tensor([0.4, 1.6], dtype=torch.float64)
    sampler = fl.FedSGHMC(step_size=0.03, momentum=0.7, temperature=0.6, p_c=p_c, schedule=schedule)
    chain = started(sampler, potential, 100, 3000, 200)
    chain.clients.site.state.optimizer.precondition(chain.position(), p)
    points = points_of(chain)
    assert_moments(points, *exact_law(potential, 0.03, 0.7, p, 0.6, gaps), blocks=30)
    assert (
        errors_in_standard_errors(points, *exact_law(potential, 0.03, 0.7, p, 0.66, gaps), 30)[1]
        > 6
    )


def test_sghmc_has_the_closed_form_variance_and_kinetic_temperature():
    curvatures, h, beta = torch.tensor([2.0, 30.0], dtype=torch.float64), 0.04, 0.8
    potential = GaussianPotential(torch.zeros(1, 2).double(), curvatures.diag()[None])
    chain = started(fl.SGHMC(step_size=h, momentum=beta, temperature=2.0), potential, 400, 600, 100)
    excess = 1 / (1 - h * curvatures / (2 * (1 + beta)))
    assert_moments(points_of(chain), 0, (2 / curvatures * excess).diag())
    # 50 measurements of 400 chains, each a mean of two squared normals.
    error = 4 / math.sqrt(50 * 400)
    assert chain.results()["kinetic_temperature_x"] == pytest.approx(
        2 * float(excess.mean()), rel=error
    )


def test_a_large_layer_s_kinetic_temperature_comes_from_a_few_sums():
    potential = GaussianPotential(
        torch.randn(3, 300).double(), torch.eye(300).repeat(3, 1, 1).double()
    )
    chain = started(fl.FedSGHMC(step_size=1e-3, temperature=0.5, p_c=1), potential, 4, 400, 100)
    points_of(chain)
    error = 4 * math.sqrt(2 / (30 * 4 * 64))
    assert chain.results()["kinetic_temperature_x"] == pytest.approx(0.5, rel=error)
    assert chain.traffic.bytes_up == 4 * 3 * 8 * 400 * 300
    assert chain.clients.monitoring.bytes_up == 4 * 3 * 8 * 30 * 65


def test_without_momentum_it_is_fald():
    potential = network(nn.Linear(4, 3), random_clients((4,)))
    shared = {"step_size": 1e-3, "p_c": 0.3, "batch_size": 4, "step_schedule": "polynomial"}
    ours, fald = fl.FedSGHMC(momentum=0, **shared), fl.FALD(**shared)
    torch.testing.assert_close(draws(ours, potential, 2, 60), draws(fald, potential, 2, 60))


def test_the_optimizer_at_zero_temperature_is_torch_s_momentum_sgd():
    ours, theirs = (torch.ones(3, requires_grad=True) for _ in range(2))
    optimizers = fl.MomentumLangevin([ours], 0.1, 0.8, 0), torch.optim.SGD([theirs], 0.1, 0.8)
    for x, optimizer in zip((ours, theirs), optimizers, strict=True):
        for _ in range(10):
            x.grad = x.detach() * torch.arange(3)
            optimizer.step()
    torch.testing.assert_close(ours, theirs)


def test_it_tunes_itself_to_scales_a_thousand_apart_and_then_stays():
    scales, unequal = torch.tensor([0.03, 30.0], dtype=torch.float64), unequal_gaussians()
    potential = GaussianPotential(unequal.means * scales, unequal.precisions / scales.outer(scales))
    chain = started(fl.FedSGHMC(p_c=1), potential, 40, 2400, 600)
    while chain.iteration < 600:
        chain.advance(600)
    state = chain.clients.site.state
    frozen = state.preconditioner.clone(), state.optimizer.param_groups[0]["momentum"]
    points = points_of(chain)
    assert torch.equal(state.preconditioner, frozen[0])
    assert state.optimizer.param_groups[0]["momentum"] == frozen[1]
    assert errors_in_standard_errors(points, potential.mode, 0)[0] < 4
    # Its step may widen the sharpest direction's variance by 0.5/(2(1+β)), or 13%.
    ratios = points.flatten(0, 1).var(0) / potential.covariance.diagonal()
    assert ((ratios > 0.85) & (ratios < 1.25)).all()


@pytest.mark.parametrize("p_c", [1, 0.2])
def test_unlike_clients_neither_shift_nor_cool_the_tuned_chain(p_c):
    potential = unequal_gaussians()
    points = draws(fl.FedSGHMC(p_c=p_c), potential, 60, 1600, 600)
    assert errors_in_standard_errors(points, potential.mode, 0)[0] < 4
    ratios = points.flatten(0, 1).var(0) / potential.covariance.diagonal()
    assert ((ratios > 0.85) & (ratios < 1.25)).all()


def test_it_backs_off_from_a_divergence_in_burn_in():
    chain = started(fl.FedSGHMC(), network(nn.Linear(4, 3), random_clients((4,))), 2, 300, 180)
    chain.advance(3)
    chain.position()[1] = math.nan
    assert points_of(chain).isfinite().all()
    assert chain.state.step_backoff.flatten().tolist() == [1, 0.5]


def test_a_cycle_s_draws_are_from_its_second_half():
    clients = [(torch.randn(20, 4), torch.arange(20) % 2)]
    sampler = fl.FedSGHMC(step_schedule="cyclical", step_period=40)
    run = fl.sample(nn.Linear(4, 2), clients, sampler, iterations=120, burn_in=40, thinning=5)
    assert run._stored.read("iteration")[0].tolist() == [65, 70, 75, 80, 105, 110, 115, 120]


def test_four_bits_keep_every_block_within_a_fourteenth_of_its_largest():
    values = torch.randn(2, 3, 300, generator=torch.Generator().manual_seed(0))
    values[..., :128] *= 1000
    message = compressed(values.clone(), 4)
    for sent, true in zip(message.values.split(128, 2), values.split(128, 2), strict=True):
        assert ((sent - true).abs() <= true.abs().amax(2, keepdim=True) / 13.99).all()
        assert len(sent[0, 0].unique()) <= 15
    assert bytes_of(message, 3) == 2 * 3 * (150 + 3 * 4)


def test_error_feedback_keeps_the_law_at_two_bits():
    potential, shared = unequal_gaussians(), {"step_size": 0.001, "momentum": 0.7, "p_c": 1}
    exact, coarse = (draws(fl.FedSGHMC(bits=b, **shared), potential, 4, 600) for b in (32, 2))
    # A step moves a chain by about 0.03. Errors that added up would be far larger by the end.
    assert (exact - coarse)[:, -100:].abs().mean() < 0.02 < exact.std()
