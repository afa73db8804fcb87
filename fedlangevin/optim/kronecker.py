"""SGHMC in a Kronecker metric, as a torch optimizer (Yu et al., 2023)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from fedlangevin.optim.kronecker_metric import KroneckerMetric, by_entry, over_clients
from fedlangevin.optim.langevin import Noise, NoisyOptimizer


class KroneckerLangevin(NoisyOptimizer):
    """SGHMC in a Kronecker metric P, which it learns from the gradients until you `freeze` it.

        v ← βv − h (P[∇U] + λ (x − x₀)) + √(2(1−β) h T) P^½[Z];  x ← x + v;  h = (1−β) `lr`

    P is that of SOAP (Vyas et al., 2024), so until it is frozen this trains a network. After that
    it samples exp(−U/T) as h goes to 0, under a further normal prior with centre x₀, the weights
    at the first step, and precision λP⁻¹, for the P that no `heat` limits. A weight's P takes up
    to three numbers for each entry, and two square matrices for each side. A side of more than
    1,024 is cut into blocks, or left diagonal.

    Args:
        params: The parameters. Their gradients must be those of U: the negative log-likelihood
            summed over the whole data set, plus any negative log-prior.
        lr: About how far a weight moves in a step, as in Adam.
        momentum: β.
        temperature: T. The posterior is at 1, and 0 adds no noise.
        weight_decay: λ.
        heat: P is held so small that the gradients' noise raises the temperature by at most this
            share of T. Exact gradients can take 1. None sets no limit, which trains fastest.
        noise: Gives Z for a parameter.

    Example:
        optimizer = KroneckerLangevin(model.parameters(), lr=0.03)
        for step, (x, y) in enumerate(batches):
            if step == burn_in:
                optimizer.freeze()
            optimizer.zero_grad()
            (examples * cross_entropy(model(x), y) + negative_log_prior(model)).backward()
            optimizer.step()
    """

    # A parameter group with `shapes` holds the flat vectors of several chains, and its lr,
    # temperature and decay may be `[chains, 1]`. It has lists with an entry for each weight:
    # `lr_multipliers` multiply P and `decay_multipliers` λ, `are_diagonal` make P diagonal, and
    # `decay_to_zero` make x₀ zero. A `slack` of 1 lifts the limit of `heat`.

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.03,
        momentum: float = 0.8,
        temperature: float = 1.0,
        *,
        weight_decay: float = 0.0,
        heat: float | None = 0.1,
        noise: Noise = torch.randn_like,
    ) -> None:
        if momentum >= 1 or not (heat is None or heat > 0):
            raise ValueError("momentum must be below 1, and heat above 0 or None.")
        defaults = {"lr": lr, "momentum": momentum, "temperature": temperature}
        super().__init__(params, defaults | {"weight_decay": weight_decay}, noise)
        self.defaults |= {"heat": heat, "is_frozen": False}
        for group in self.param_groups:
            group.update(self.defaults | group)
        self._metrics: dict[Tensor, KroneckerMetric] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._metrics = {}  # They are views of the state that has just been replaced.

    def freeze(self) -> None:
        """End burn-in: P no longer changes, and so the steps from here on sample."""
        for group in self.param_groups:
            group["is_frozen"] = True

    def offset(self, x: Tensor) -> Tensor:
        """How far the parameter x has moved since the first step."""
        return x - self.state[x].get("centre", x)

    def kinetic_temperatures(self, x: Tensor) -> Tensor:
        """The temperature that the velocity shows, for each weight in the parameter x.

        It is T if the step is small and the gradients' noise adds no heat.
        """
        group = next(g for g in self.param_groups if any(x is held for held in g["params"]))
        metric, beta = self._metric(x, group), group["momentum"]
        energies = metric.kinetic_energies(self.state[x]["velocity"][:, None])
        return (energies * (1 + beta) / (2 * (1 - beta) * group["lr"])).mean(0)

    def _update(self, x: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        metric, state, beta = self._metric(x, group), self.state[x], group["momentum"]
        velocity, h = state["velocity"][:, None], (1 - beta) * group["lr"]
        state["steps"] += 1
        spread = (2 * (1 - beta) * h * group["temperature"]) ** 0.5
        G = gradient.reshape(velocity.shape)
        Z = self.noise(x).reshape(velocity.shape) * over_clients(spread)
        pull = self.offset(x).reshape(velocity.shape).mul_(over_clients(group["weight_decay"]))
        if "decays" in state:
            pull *= state["decays"]
        if group["is_frozen"] and "p" in metric.state:
            if "bound" not in metric.state:
                metric.set_bound()
            # A user's own loop may be capturing a graph, and would need one for each parameter.
            kick = (metric.replayed_kick if "shapes" in group else metric.frozen_kick)(
                G, Z, pull, h
            )
        else:
            kick = metric.kick(_learn(metric, G, state["steps"], group), Z, pull, h)
        x.add_(velocity.mul_(beta).add_(kick).view(x.shape))

    def _metric(self, x: Tensor, group: dict[str, Any]) -> KroneckerMetric:
        """Return the metric of the weights in x."""
        state = self.state[x]
        if state and x in self._metrics and self._metrics[x].state is state.get("metric"):
            return self._metrics[x]
        shapes: Sequence[Sequence[int]] = group.get("shapes", [x.shape])
        if not state:
            size = sum(map(math.prod, shapes))
            centre = x.detach().clone()
            if "decay_to_zero" in group:
                centre *= 1 - by_entry(group["decay_to_zero"], shapes, x)
            if set(group.get("decay_multipliers", [1])) != {1}:
                state["decays"] = by_entry(group["decay_multipliers"], shapes, x)
            velocity = x.new_zeros(x.numel() // size, size)
            state |= {"steps": 0, "velocity": velocity, "centre": centre}
        are_diagonal = group.get("are_diagonal", [False] * len(shapes))
        multipliers, known = group.get("lr_multipliers", [1.0]), state.setdefault("metric", {})
        metric = self._metrics[x] = KroneckerMetric(shapes, are_diagonal, multipliers, known, x)
        if "metrics" in state:
            metric.take_over(state.pop("metrics"))
        return metric


def _learn(metric: KroneckerMetric, gradient: Tensor, step: int, group: dict[str, Any]) -> Tensor:
    """Show the metric a gradient, and make its P anew. Returns the gradient clipped and rotated."""
    rotated, temperature = metric.learn(gradient, step), group["temperature"]
    metric.set_preconditioner(temperature)
    if group["heat"] is not None and (isinstance(temperature, Tensor) or temperature > 0):
        has_decay = isinstance(decay := group["weight_decay"], Tensor) or decay > 0
        metric.limit_heat(group["heat"], temperature, group["lr"], group.get("slack", 0), has_decay)
    return rotated
