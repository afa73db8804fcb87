"""`KroneckerLangevin` alone, against the formulas written out with whole Kronecker products."""

import copy
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from fedlangevin import KroneckerLangevin
from fedlangevin.optim.kronecker_factors import numbers_held


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def trained(shape, steps=12, **settings):
    x = random(*shape)
    optimizer = KroneckerLangevin([x], **settings)
    for step in range(steps):
        x.grad = random(*shape, seed=1 + step)
        optimizer.step()
    return x, optimizer


def test_the_metric_is_that_of_the_gradients_two_factors():
    _, optimizer = trained((3, 4), 10)
    metric = next(iter(optimizer.state.values()))["metric"]
    gradients = torch.stack([random(3, 4, seed=1 + step) for step in range(10)])
    for basis, factor in (("Q0", gradients @ gradients.mT), ("R0", gradients.mT @ gradients)):
        exact = torch.linalg.eigh(factor.mean(0)).eigenvectors
        overlaps = (metric[basis].squeeze().T @ exact).abs()
        assert_close(overlaps, torch.eye(len(exact)).double(), atol=0.01, rtol=0)
    # Carrying S from one basis to the next keeps its sum, the mean squared length.
    assert_close(metric["S"].sum(), gradients.square().sum((1, 2)).mean())


def test_a_frozen_step_is_sghmc_with_the_whole_kronecker_product():
    lr, beta, temperature, decay = 0.05, 0.7, 0.4, 0.3
    x, optimizer = trained((3, 2, 2), lr=lr, momentum=beta, temperature=temperature)
    optimizer.param_groups[0]["weight_decay"] = decay
    optimizer.freeze()
    state = optimizer.state[x]
    metric = copy.deepcopy(state["metric"])
    basis, p = torch.kron(metric["Q0"].squeeze(), metric["R0"].squeeze()), metric["p"].flatten()
    point, velocity, h = x.flatten().clone(), state["velocity"][0].clone(), (1 - beta) * lr
    for step in range(15):
        x.grad, z = random(3, 2, 2, seed=50 + step) / 2, random(3, 2, 2, seed=80 + step)
        optimizer.noise = lambda _, z=z: z
        optimizer.step()
        force = basis * p @ basis.T @ x.grad.flatten() + decay * (point - random(12))
        kick = basis * p.sqrt() @ basis.T @ z.flatten()
        velocity = beta * velocity - h * force + math.sqrt(2 * (1 - beta) * h * temperature) * kick
        point = point + velocity
    assert_close(x.flatten(), point)


@pytest.mark.parametrize(
    ("shape", "factors"),
    [((2048, 32), {"Q": 32, "R": 32}), ((10_000, 8), {"R": 8}), ((1031, 1033), {}), ((300,), {})],
)
def test_a_wide_side_falls_back_to_blocks_or_a_diagonal_within_the_stated_memory(shape, factors):
    x, optimizer = trained(shape, 2)
    metric = optimizer.state[x]["metric"]
    assert {name[0]: metric[name].shape[-1] for name in ("Q0", "R0") if name in metric} == factors
    assert sum(part.numel() for part in metric.values()) <= numbers_held(shape) <= 7 * x.numel()


@given(st.lists(st.integers(1, 5), max_size=4))
def test_any_shape_descends_a_bowl(shape):
    x = random(1, *shape)[0] + 3
    optimizer, before = KroneckerLangevin([x], 0.1, temperature=0), x.norm()
    for _ in range(25):
        x.grad = x.clone()
        optimizer.step()
    assert x.norm() < before


def test_a_saved_optimizer_goes_on_to_the_same_point():
    x, optimizer = trained((3, 4), temperature=0)
    y = x.clone()
    restored = KroneckerLangevin([y])
    restored.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for step in range(10):
        x.grad = y.grad = random(3, 4, seed=30 + step)
        optimizer.step()
        restored.step()
    assert torch.equal(x, y)
