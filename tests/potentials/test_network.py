import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import nn

from fedlangevin import VRFALDStar
from fedlangevin.data.images import PixelScale, crop_and_flip
from fedlangevin.kernels.steps import Move
from fedlangevin.models import resnet20
from fedlangevin.networks.batches import uniform_subsets
from fedlangevin.samplers.adaptation.curvature import largest_curvature
from fedlangevin.samplers.runtime.normalisation import estimate_statistics
from tests.small_problems import (
    network,
    plan_for,
    random_clients,
    serving,
    started,
    unequal_gaussians,
)


def augmented_resnet():
    torch.manual_seed(0)
    clients = random_clients((3, 16, 16), augment=True, pixels=True)
    return network(resnet20((3, 16, 16), 3).double(), clients, pixels=PixelScale((0.5,), (0.3,)))


def with_dropout():
    return network(
        nn.Sequential(nn.Linear(4, 30), nn.Dropout(), nn.Linear(30, 3)), random_clients((4,))
    )


@given(st.lists(st.integers(1, 30), min_size=1, max_size=5), st.integers(1, 12))
def test_a_batch_has_no_repeats_within_a_client(sizes, width):
    uniforms = np.random.default_rng(0).random((len(sizes), 6, width))
    for size, subsets in zip(sizes, uniform_subsets(uniforms, np.array(sizes)), strict=True):
        assert subsets.min() >= 0 and subsets.max() < size
        assert all(len(set(subset[:size])) == min(size, width) for subset in subsets)


def test_every_subset_is_equally_likely():
    subsets = uniform_subsets(np.random.default_rng(0).random((1, 20_000, 3)), np.array([6]))[0]
    counts = Counter(map(frozenset, subsets.tolist()))
    assert len(counts) == 20 and stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_reshuffled_batches_take_every_example_once_a_pass_wherever_a_run_resumes():
    sizes, potential = (9, 3, 14), network(nn.Linear(4, 3), random_clients((4,)))
    batches, resumed = (potential.reshuffled_batches(0, 2, 4) for _ in range(2))
    rows = torch.stack([batches.choice(k)[0] for k in range(63)], 1).view(2, 3, 63, 4)
    assert torch.equal(resumed.choice(40)[0].view(2, 3, 4), rows[:, :, 40])
    for client, first in ((0, 0), (2, 12)):
        passes = rows[:, client].reshape(-1, sizes[client]) - first
        assert (passes.sort().values == torch.arange(sizes[client])).all()
        assert len(passes.unique(dim=0)) == len(passes)
    assert (rows[:, 1, :, :3] == torch.arange(9, 12)).all()


@pytest.mark.parametrize("make", [augmented_resnet, with_dropout])
def test_the_two_gradients_cancel_exactly_at_x_equal_to_y(make):
    chain = started(VRFALDStar(step_size=1e-6, q_c=1e-12, batch_size=64), make(), chains=2)
    site, state = chain.clients.site, chain.clients.site.state
    G = site.sampler.gradient_estimate(state)
    move = Move(G.point, 1, velocity=torch.zeros_like(state.x), stride=0)
    move.control, move.offset = G.control, G.offset
    site.sampler.local_step(state, site.potential, move, state.batches(0))
    assert torch.equal(-move.velocity, state.c.expand_as(state.x))
    # Each batch is all the data, so only the augmentation or the masks tell these apart.
    first, second = (site.potential.gradient(state.x, state.batches(k)) for k in range(2))
    assert (first - second).norm() > 1e-3 * first.norm()


def test_the_full_gradient_does_not_depend_on_its_chunks(monkeypatch):
    whole, cut = augmented_resnet(), augmented_resnet()
    cut.engine.piece = 2
    monkeypatch.setattr(cut.engine, "capacity", lambda examples: 3)
    x = whole.network.model.initial[0].repeat(2, 1, 1)
    gradient = whole.full_gradient(x, seed=5)
    torch.testing.assert_close(cut.full_gradient(x, seed=5), gradient)
    assert not torch.allclose(whole.full_gradient(x, seed=6), gradient)


def test_chunks_side_by_side_give_the_same_gradient_and_leave_torch_s_threads(monkeypatch):
    potential, before = augmented_resnet(), torch.get_num_threads()
    x, batch = potential.network.model.initial[0].repeat(2, 1, 1), potential.batches(0, 2, 4)(0)
    together = potential.gradient(x, batch)
    monkeypatch.setattr(potential.engine, "capacity", lambda examples: 1)
    torch.set_num_threads(3)
    try:
        torch.testing.assert_close(potential.gradient(x, batch), together)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


def test_crop_and_flip_against_slices():
    image = torch.arange(1, 2 * 5 * 6 + 1, dtype=torch.uint8).view(2, 5, 6)
    cases = list(itertools.product(range(9), range(9), range(2)))
    uniforms = (torch.tensor(cases) + 0.5) / torch.tensor([9, 9, 2])
    padded = nn.functional.pad(image, (4, 4, 4, 4))
    results = crop_and_flip(image.repeat(len(cases), 1, 1, 1), uniforms)
    for (down, across, keep), result in zip(cases, results, strict=True):
        window = padded[:, down : down + 5, across : across + 6]
        assert torch.equal(result, window if keep else window.flip(2))


def test_federated_statistics_are_those_of_the_pooled_data():
    torch.manual_seed(0)
    module = nn.Sequential(
        *(nn.Conv2d(2, 3, 3), nn.BatchNorm2d(3), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(12, 3), nn.BatchNorm1d(3)),
    )
    clients = random_clients((2, 4, 4))
    potential = network(module, clients)
    x = potential.network.model.initial[0]
    statistics = estimate_statistics(serving(potential), x[None, None], potential.statistics, 0)
    frozen = potential.network.outputs(x, statistics[0], clients.examples.inputs)
    torch.testing.assert_close(
        frozen.float(), module(clients.examples.inputs), atol=1e-4, rtol=1e-4
    )


def curvature(potential, x):
    return largest_curvature(serving(potential), plan_for(potential), x[None, None], 32)


def test_power_iteration_finds_the_largest_curvature():
    gaussians = unequal_gaussians()
    exact = float(torch.linalg.eigvalsh(gaussians.precisions).max())
    assert curvature(gaussians, gaussians.mode) == pytest.approx(exact)
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 3))
    clients = random_clients((4,), sizes=(30,))
    potential = network(module, clients)
    model, examples = potential.network.model, clients.examples

    def value(x):
        logits = torch.func.functional_call(module, model.parameters.unflatten(x), examples.inputs)
        return nn.functional.cross_entropy(logits, examples.targets, reduction="sum") + x @ x

    x = model.initial[0]
    exact = float(torch.linalg.eigvalsh(torch.autograd.functional.hessian(value, x)).abs().max())
    assert curvature(potential, x) == pytest.approx(exact, rel=0.15)
