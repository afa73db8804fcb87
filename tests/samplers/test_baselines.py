import pytest
import torch
from torch import nn

from fedlangevin import DGLMC, FSGLD, HMC, LSD, PSGLD, QLSD, SGD, SGLD, QLSDPlusPlus
from fedlangevin.potentials.gaussian import GaussianPotential
from tests.small_problems import (
    assert_moments,
    draws,
    errors_in_standard_errors,
    network,
    random_clients,
    started,
    unequal_gaussians,
)


def euler_covariance(potential, h, temperature=1.0):
    """The stationary covariance of x ← x − hΛ(x − x*) + √(2hT) Z."""
    precision = potential.precisions.sum(0)
    return temperature * torch.linalg.inv(precision - h / 2 * precision @ precision)


@pytest.mark.parametrize("kind", [SGLD, LSD])
def test_langevin_baselines_have_the_euler_chain_s_law(kind):
    potential = unequal_gaussians()
    points = draws(kind(step_size=0.08, temperature=0.5), potential, 400, 600, 100)
    assert_moments(points, potential.mode, euler_covariance(potential, 0.08, 0.5))


def test_psgld_targets_the_posterior_when_its_preconditioner_is_slow():
    potential = unequal_gaussians()
    sampler = PSGLD(step_size=0.02, beta=0.9999, epsilon=3.0)
    assert_moments(draws(sampler, potential, 100, 2000, 400), potential.mode, potential.covariance)


def test_hmc_is_exact_at_a_large_step_and_adapts_during_burn_in_only():
    potential = unequal_gaussians()
    sampler = HMC(step_size=0.01, temperature=2.0, leapfrog_steps=3)
    points = draws(sampler, potential, 400, 600, 200)
    assert_moments(points, potential.mode, 2 * potential.covariance)
    assert 0.7 < sampler.summary()["acceptance"] < 0.9
    adapted = sampler.epsilon.clone()
    sampler.advance()
    assert torch.equal(sampler.epsilon, adapted)


def test_the_quantiser_is_unbiased_and_uses_only_its_levels():
    sampler = started(QLSD(step_size=0.1, levels=2), unequal_gaussians())
    v = torch.tensor([[3.0, -4.0], [0.0, 0.0], [1.0, 0.0]], dtype=torch.float64)
    quantised = sampler.quantise(v.repeat(20_000, 1, 1))
    assert set(quantised[:, 0].flatten().tolist()) == {2.5, 5.0, -2.5, -5.0}
    assert ((quantised.mean(0) - v).abs() <= 4 * quantised.std(0) / 20_000**0.5 + 1e-9).all()


def test_qlsd_is_centred_and_heated_by_its_rounding():
    potential, h = unequal_gaussians(), 0.05
    points = draws(QLSD(step_size=h, levels=1), potential, 400, 800, 100)
    # With one level, a coordinate's rounding has the variance |v_j|·‖v‖ − v_j².
    v = potential.full_gradient(points[:, ::10].reshape(-1, 1, 2))
    rounding = (v.abs() * v.norm(dim=2, keepdim=True) - v.square()).sum(1).mean(0)
    step = torch.eye(2) - h * potential.precisions.sum(0)
    source = torch.diag(2 * h + h**2 * rounding)
    exact = torch.linalg.solve(torch.eye(4) - torch.kron(step, step), source.flatten()).view(2, 2)
    assert_moments(points, potential.mode, exact)
    assert errors_in_standard_errors(points, potential.mode, euler_covariance(potential, h))[1] > 10


def test_qlsd_pp_s_memory_removes_that_heat():
    potential, h = unequal_gaussians(), 0.02
    sampler = QLSDPlusPlus(step_size=h, levels=1, refresh_every=7)
    points = draws(sampler, potential, 400, 800, 150)
    assert_moments(points, potential.mode, euler_covariance(potential, h))
    # A float64 norm and two bits for each of two numbers are 9 bytes; x comes back dense.
    messages = 800 * 400 * 3
    counts = {"rounds": 800, "bytes_up": 9 * messages, "bytes_down": 16 * messages}
    assert sampler.federation.counts == counts


def test_dglmc_targets_the_product_of_smoothed_clients():
    potential, rho = unequal_gaussians(), 0.5
    smoothed = torch.linalg.inv(torch.linalg.inv(potential.precisions) + rho * torch.eye(2))
    target = GaussianPotential(potential.means, smoothed)
    points = draws(DGLMC(step_size=0.003, rho=rho, local_steps=25), potential, 300, 5000, 1500)
    assert_moments(points, target.mode, target.covariance)
    assert min(errors_in_standard_errors(points, potential.mode, potential.covariance)) > 10


class ExactFSGLD(FSGLD):
    def fit_surrogates(self):
        exact = self.potential.means, self.potential.precisions.diagonal(dim1=1, dim2=2)
        return tuple(part.expand(self.chains, -1, -1) for part in exact)


def test_fsgld_with_exact_surrogates_recovers_the_posterior_and_dsgld_does_not():
    unequal = unequal_gaussians()
    potential = GaussianPotential(unequal.means, unequal.precisions * torch.eye(2))
    exact = potential.mode, euler_covariance(potential, 0.02)
    fsgld, dsgld = (ExactFSGLD(step_size=0.02, local_steps=50, alpha=alpha) for alpha in (1, 0))
    assert_moments(draws(fsgld, potential, 400, 1500, 200), *exact)
    assert min(errors_in_standard_errors(draws(dsgld, potential, 400, 1500, 200), *exact)) > 10


def test_the_conducive_term_has_mean_zero_and_cancels_a_client_s_own_pull():
    potential = network(nn.Linear(4, 3).double(), random_clients((4,), sizes=(9, 3, 14)))
    sampler = started(FSGLD(step_size=1e-6, surrogate_steps=50), potential)

    def terms():
        for client in range(3):
            sampler.visit(torch.tensor([client]))
            yield sampler.conducive()[0, 0]

    pulls = sampler.likelihood_gradient(sampler.x, sampler.batches(0))[0] / sampler.f
    corrected = pulls + torch.stack(list(terms()))
    assert corrected.std(0).norm() < 0.05 * pulls.std(0).norm()
    sampler.x += 1
    shares = torch.tensor([9, 3, 14], dtype=torch.float64) / 26
    conducive = torch.stack(list(terms()))
    assert (shares @ conducive).abs().max() < 1e-9 * conducive.abs().max()


def test_fsgld_visits_clients_in_proportion_to_their_size():
    potential = network(nn.Linear(4, 3), random_clients((4,), sizes=(9, 3, 14)))
    sampler = started(FSGLD(step_size=1e-4, alpha=0, local_steps=1), potential, chains=4000)
    sampler.advance()
    shares = torch.tensor([9, 3, 14]) / 26
    assert ((sampler.s.bincount() / 4000 - shares).abs() < 4 * (shares / 4000).sqrt()).all()
    size = 4000 * 15 * 4
    assert sampler.federation.counts == {"rounds": 1, "bytes_up": size, "bytes_down": size}


def test_sgd_is_torch_s_with_one_cycle():
    module, clients = nn.Linear(4, 3), random_clients((4,))
    ours = draws(SGD(step_size=0.01), network(module, clients), 1, 20)
    optimizer = torch.optim.SGD(module.parameters(), 0.01, momentum=0.9, weight_decay=1 / 0.5)
    cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, 20, cycle_momentum=False)
    for _ in range(20):
        optimizer.zero_grad()
        logits = module(clients.examples.inputs)
        nn.functional.cross_entropy(logits, clients.examples.targets, reduction="sum").backward()
        optimizer.step()
        cycle.step()
    assert ours.shape[1] == 1
    torch.testing.assert_close(ours[0, 0], nn.utils.parameters_to_vector(module.parameters()))
