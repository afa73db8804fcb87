import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from fedlangevin import PrivateFALD, load_run
from tests.deploy.in_memory import assert_same_draws
from tests.small_problems import network as potential_of
from tests.small_problems import points_of, random_clients, started

PRIVATE = (
    "warm_start=none sampler=private_fald sampler.step_size=1e-3 sampler.p_c=0.5 "
    "sampler.batch_size=4"
)


def test_each_example_s_gradient_is_clipped_as_a_plain_loop_clips_it():
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3))
    potential, x = (
        potential_of(module, random_clients((4,))),
        nn.utils.parameters_to_vector(module.parameters()).detach(),
    )
    batch = potential.batches(0, 1, 5)(0)
    expected, lengths = (x / 0.5 / 3).repeat(3, 1), []
    for client, examples in enumerate(zip(*batch[:3], strict=True)):
        for inputs, label, weight in zip(*examples, strict=True):
            parts = torch.autograd.grad(F.cross_entropy(module(inputs), label), module.parameters())
            lengths.append((gradient := torch.cat([p.flatten() for p in parts])).norm())
            expected[client] += weight * gradient * min(1, 1.5 / lengths[-1])
    assert min(lengths) < 1.5 < max(lengths)
    torch.testing.assert_close(potential.clipped_gradient(x[None, None], batch, 1.5)[0], expected)


def test_examples_join_a_batch_independently_as_the_accountant_assumes():
    potential = potential_of(nn.Linear(4, 3), random_clients((4,), sizes=(40, 10)))
    sampler = started(PrivateFALD(step_size=1e-3, batch_size=4), potential).clients.site.sampler
    batches = sampler.batches_of(potential)
    drawn = [batches(k) for k in range(2000)]
    counts = torch.stack([(batch.weights > 0).sum(1) for batch in drawn]).double()
    variance = 4 * (1 - torch.tensor([0.1, 0.4]))
    assert ((counts.mean(0) - 4).abs() < 4 * (variance / 2000).sqrt()).all()
    assert ((counts.var(0) / variance - 1).abs() < 4 * math.sqrt(2.2 / 2000)).all()
    assert drawn[0].weights.amax(1).tolist() == [10, 2.5]


@pytest.mark.parametrize("tau", [0, 0.5])
def test_epsilon_is_that_of_the_noise_that_a_client_really_adds(tau):
    accountants = pytest.importorskip("opacus.accountants")
    potential = potential_of(nn.Linear(4, 3), random_clients((4,), sizes=(400, 100)))
    sampler = PrivateFALD(step_size=2e-4, p_c=0.01, tau=tau, clip=2, batch_size=10)
    sampler = started(sampler, potential, chains=2, iterations=300).clients.site.sampler
    # The shared part is the same for both clients, and the server knows it.
    noise = torch.cat([sampler.local_noise(k, torch.zeros(2, 2, 5000)) for k in range(20)])
    gamma = 2 * 2e-4
    own_std = math.sqrt(2 * gamma) * float((noise[:, 0] - noise[:, 1]).std()) / math.sqrt(2)
    for size, epsilon in zip((400, 100), sampler.epsilons(), strict=True):
        accountant = accountants.RDPAccountant()
        for _ in range(2 * 300):
            accountant.step(
                noise_multiplier=own_std / (gamma * 2 * size / 10), sample_rate=10 / size
            )
        assert epsilon == pytest.approx(accountant.get_epsilon(1e-5), rel=0.02)


def test_one_example_moves_a_step_by_no_more_than_its_share():
    def first_step(outlier):
        torch.manual_seed(0)
        clients = random_clients((4,), sizes=(4, 4))
        clients.examples.inputs[0] *= outlier
        sampler = PrivateFALD(step_size=1e-3, p_c=1, clip=0.5, batch_size=4)
        return points_of(started(sampler, potential_of(nn.Linear(4, 3), clients), iterations=1))

    assert 0 < (first_step(1) - first_step(-1e6)).norm() <= 2 * 1e-3 * 0.5 + 1e-6


@pytest.mark.parametrize(
    "override, cause",
    [
        ("warm_start=federated", "A trained warm start"),
        ("prior.variance=auto", "prior.variance=auto"),
        ("sampler.step_size=auto", "chooses nothing from the data"),
        ("sampler.tau=1", "sampler.tau"),
    ],
)
def test_what_would_touch_the_data_uncounted_is_refused(override, cause, arrays, command):
    assert cause in command(arrays, PRIVATE, override, status=2)


def test_deployed_noise_comes_from_the_site_s_secret_and_not_from_the_seed(
    arrays, network, command
):
    pytest.importorskip("opacus")
    said = command(arrays, PRIVATE, "transport=deployed hydra.run.dir=first")
    assert "Clipping changes the target" in said
    command(arrays, PRIVATE, "transport=deployed hydra.run.dir=again")
    assert_same_draws("first", "again")
    network.kits.clear()
    command(arrays, PRIVATE, "transport=deployed hydra.run.dir=other")
    first, other = load_run("first"), load_run("other")
    assert (first.samples() - other.samples()).abs().mean() > 0.05
    assert first.metrics["epsilon"] == max(first.metrics[f"epsilon_{i}"] for i in range(3))
