import copy
import math

import pytest
import torch

from fedlangevin import Langevin, PreconditionedLangevin


def test_langevin_reaches_the_discrete_chain_s_variance_in_each_group():
    torch.manual_seed(0)
    count, h, precision = 20_000, 0.1, 2.0
    hot, cold = (torch.zeros(count, requires_grad=True) for _ in range(2))
    optimizer = Langevin([{"params": [hot]}, {"params": [cold], "temperature": 0.25}], lr=h)

    def closure():
        optimizer.zero_grad()
        loss = precision / 2 * (hot.square().sum() + cold.square().sum())
        loss.backward()
        return loss

    for _ in range(60):
        assert optimizer.step(closure) is not None
    for x, temperature in ((hot, 1), (cold, 0.25)):
        exact = temperature / (precision * (1 - h * precision / 2))
        assert x.detach().var() == pytest.approx(exact, rel=4 * math.sqrt(2 / count))


def test_preconditioned_steps_follow_the_formula():
    x = torch.tensor([2.0], dtype=torch.float64)
    options = {"beta": 0.9, "eps": 0.1, "examples": 10, "prior_precision": 3.0}
    optimizer = PreconditionedLangevin([x], 0.01, 0.5, noise=torch.ones_like, **options)
    value, v = 2.0, 0.0
    for gradient in (26.0, -4.0):
        x.grad = torch.full_like(x, gradient)
        optimizer.step()
        v = 0.9 * v + 0.1 * ((gradient - 3 * value) / 10) ** 2
        p = 1 / (0.1 + math.sqrt(v))
        value += -0.01 * p * gradient + math.sqrt(2 * 0.01 * 0.5 * p)
        assert float(x) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("kind", [Langevin, PreconditionedLangevin])
def test_state_dict_and_schedulers_work_as_in_torch(kind):
    x, unused = torch.ones(3), torch.ones(1)
    optimizer = kind([x, unused], lr=0.1, temperature=0)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=0.5)
    x.grad = torch.arange(3.0)
    optimizer.step()
    scheduler.step()
    y = x.clone()
    restored = kind([y, unused], lr=9.0)
    restored.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    y.grad = x.grad
    optimizer.step()
    restored.step()
    assert restored.param_groups[0]["lr"] == 0.05
    assert torch.equal(x, y) and unused == 1
    assert copy.deepcopy(optimizer).noise is optimizer.noise


@pytest.mark.parametrize("lr", [-1, math.nan, math.inf])
def test_a_bad_step_is_refused(lr):
    with pytest.raises(ValueError, match="Invalid lr"):
        Langevin([torch.zeros(1)], lr)
