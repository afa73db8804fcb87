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


SHAPES = [[3, 4], [3], [1040, 2], [3, 2, 2], [4, 3], [3], [2, 1040], [3], [1040, 2], [1]]
ARE_DIAGONAL = [index in (1, 7) for index in range(len(SHAPES))]


def flat_optimizer(x, weights, **settings):
    group = {
        "params": [x],
        "shapes": [SHAPES[index] for index in weights],
        "are_diagonal": [ARE_DIAGONAL[index] for index in weights],
        "lr_multipliers": [1 + index / 3 for index in weights],
    }
    return KroneckerLangevin([group | settings], weight_decay=0.3)


def test_stacked_weights_and_chains_move_as_each_would_alone():
    sizes, rates = list(map(math.prod, SHAPES)), torch.tensor([[0.01], [0.03]]).double()
    whole = random(2, 1, sum(sizes))
    together = flat_optimizer(whole, range(len(SHAPES)), lr=rates)
    places = torch.arange(whole.numel()).view(2, -1)
    alone = []
    for chain in range(2):
        for index, place in enumerate(places[chain].split(sizes)):
            x = whole.flatten()[place]
            alone.append((place, x, flat_optimizer(x, [index], lr=float(rates[chain]))))
    for step in range(8):
        G, Z = random(whole.numel(), seed=1 + step), random(whole.numel(), seed=50 + step)
        G[:12] *= 100 if step in (4, 6) else 1  # Only the first weight must be clipped.
        for place, x, optimizer in [(places[:, None], whole, together), *alone]:
            x.grad, optimizer.noise = G[place], lambda _, z=Z[place]: z
            optimizer.param_groups[0]["is_frozen"] = step >= 5
            optimizer.step()
    assert_close(whole.flatten(), torch.cat([x for _, x, _ in alone]))
    temperatures = torch.cat([optimizer.kinetic_temperatures(x) for _, x, optimizer in alone])
    assert_close(together.kinetic_temperatures(whole), temperatures.view(2, -1).mean(0))


def test_a_state_of_the_released_form_goes_on_in_its_metric():
    """Commit 8995905 stored tiles, `[chains, blocks of rows, blocks of columns, rows, columns]`."""
    Q, R = (torch.linalg.qr(random(*blocks, 16, 16)).Q for blocks in ([65], []))
    p, x = random(1040, 16, seed=3).exp(), torch.zeros(1040, 16).double()
    tiles = p.reshape(1, 65, 1, 16, 16)
    metric = {"Q": Q[None, :, None], "R": R[None, None, None], "p": tiles, "S": 1 + 0 * tiles}
    state = {"steps": 20, "velocity": x.new_zeros(1, x.numel()), "centre": x, "metrics": [metric]}
    optimizer = KroneckerLangevin([x], lr=0.5, momentum=0.8, temperature=0)
    optimizer.freeze()
    optimizer.load_state_dict(optimizer.state_dict() | {"state": {0: copy.deepcopy(state)}})
    x.grad, left = random(1040, 16, seed=4), torch.block_diag(*Q)
    optimizer.step()
    assert_close(x, -0.1 * left @ (p * (left.T @ x.grad @ R)) @ R.T)


@pytest.mark.parametrize("fault", ["raises", "returns NaN"])
def test_a_decomposition_that_does_not_converge_is_done_again_in_float64(fault, monkeypatch):
    def ending():
        x = random(3, 4).float()
        optimizer = KroneckerLangevin([x], temperature=0)
        for step in range(10):
            x.grad = random(3, 4, seed=1 + step).float()
            optimizer.step()
        return x

    def in_float64_only(matrices):
        result = eigh(matrices)
        if matrices.dtype == torch.float32 and fault == "raises":
            raise torch.linalg.LinAlgError("linalg.eigh: The algorithm failed to converge")
        if matrices.dtype == torch.float32:
            result.eigenvectors[0, 0, 0] = math.nan
        return result

    expected, eigh = ending(), torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", in_float64_only)
    assert_close(ending(), expected, atol=1e-3, rtol=0)
