"""SGHMC in a Kronecker metric, as a torch optimizer (Yu et al., 2023)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from fedlangevin.optim.kronecker_metric import KroneckerMetric, PerChain, by_entry, by_tile
from fedlangevin.optim.langevin import Noise, NoisyOptimizer


def sghmc_kick(metric: KroneckerMetric, G: Tensor, Z: Tensor, pull: Tensor, h: PerChain) -> Tensor:
    """Return P^½[Z] − h (P[G] + pull) for one weight, whose gradient G is already rotated.

    Where a limit on the heat has made P smaller, the pull's prior keeps its own precision.
    """
    p, precision = metric.state["p"], metric.state.get("precision")
    if precision is not None:
        G = G + precision * metric.rotated(metric.tiles(pull))
    # Z is rotated too, so that the step does not depend on the eigenvectors' signs.
    Z = metric.rotated(metric.tiles(Z))
    kick = metric.unrotated(torch.addcmul(p.sqrt() * Z, p * by_tile(h), G, value=-1))
    return kick - h * pull if precision is None else kick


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
        metrics, sizes = self._metrics(x, group)
        velocities, beta = self.state[x]["velocity"].split(sizes, 1), group["momentum"]
        energies = [metric.kinetic_energy(v) for metric, v in zip(metrics, velocities, strict=True)]
        return (torch.stack(energies, 1) * (1 + beta) / (2 * (1 - beta) * group["lr"])).mean(0)

    def _update(self, x: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        (metrics, sizes), state, beta = self._metrics(x, group), self.state[x], group["momentum"]
        velocity, h = state["velocity"], (1 - beta) * group["lr"]
        state["steps"] += 1
        spread = (2 * (1 - beta) * h * group["temperature"]) ** 0.5
        Z = self.noise(x).reshape(velocity.shape) * spread
        pull = self.offset(x).reshape(velocity.shape) * group["weight_decay"]
        if "decays" in state:
            pull *= state["decays"]
        parts = [whole.split(sizes, 1) for whole in (gradient.reshape(velocity.shape), Z, pull)]
        kicks = [
            sghmc_kick(
                metric, _seen(metric, G, state["steps"], multiplier, group), Z_part, pull_part, h
            )
            for metric, multiplier, G, Z_part, pull_part in zip(
                metrics, group.get("lr_multipliers", [1.0]), *parts, strict=True
            )
        ]
        velocity.mul_(beta).add_(torch.cat(kicks, 1))
        x.add_(velocity.view(x.shape))

    def _metrics(self, x: Tensor, group: dict[str, Any]) -> tuple[list[KroneckerMetric], list[int]]:
        """Return the metric and the size of each weight in x."""
        shapes: Sequence[Sequence[int]] = group.get("shapes", [x.shape])
        sizes, state = list(map(math.prod, shapes)), self.state[x]
        if not state:
            velocity = x.new_zeros(x.numel() // sum(sizes), sum(sizes))
            centre = x.detach().clone()
            if "decay_to_zero" in group:
                centre *= 1 - by_entry(group["decay_to_zero"], shapes, x)
            if set(group.get("decay_multipliers", [1])) != {1}:
                state["decays"] = by_entry(group["decay_multipliers"], shapes, x)
            state |= {"steps": 0, "velocity": velocity, "centre": centre}
            state["metrics"] = [{} for _ in shapes]
        are_diagonal = group.get("are_diagonal", [False] * len(shapes))
        return list(map(KroneckerMetric, shapes, state["metrics"], are_diagonal)), sizes


def _seen(
    metric: KroneckerMetric, gradient: Tensor, step: int, multiplier: float, group: dict[str, Any]
) -> Tensor:
    """Return a weight's gradient, clipped and rotated. Until it is frozen, the metric learns it."""
    if group["is_frozen"] and "p" in metric.state:
        return metric.clip_kick(metric.rotated(metric.tiles(gradient)))
    rotated = metric.learn(metric.clip_gradient(metric.tiles(gradient)), step)
    metric.set_preconditioner(multiplier, group["temperature"])
    temperature, decay = group["temperature"], group["weight_decay"]
    if group["heat"] is not None and (isinstance(temperature, Tensor) or temperature > 0):
        has_decay = isinstance(decay, Tensor) or decay > 0
        metric.limit_heat(group["heat"], temperature, group["lr"], group.get("slack", 0), has_decay)
    return rotated
