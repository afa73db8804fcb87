"""Hamiltonian Monte Carlo (Duane et al., 1987; Neal, 2011)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import AUTO, COUNT, POSITIVE, TEMPERATURE, setting
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.runtime.federated import ClientState, FederatedSampler, ServerState

_TARGET_ACCEPTANCE = 0.8


@dataclass(kw_only=True)
class HMCClientState(ClientState):
    point: Tensor
    """The point at which the last gradient was taken."""


@dataclass(kw_only=True)
class HMCServerState(ServerState):
    x: Tensor
    u: Tensor
    g: Tensor
    """The gradient of U at x, where U has the value `u`."""
    epsilon: Tensor
    accepted: Tensor
    """The sum of the mean probabilities of acceptance, after burn-in."""


@dataclass(kw_only=True, eq=False)
class HMC(FederatedSampler[HMCServerState]):
    """Hamiltonian Monte Carlo on all the data, as a reference for small models (Neal, 2011).

    p ~ N(0, T·I); leapfrog on H = U(x) + ‖p‖²/2; accept with probability min(1, exp(−ΔH/T)).

    Targets exp(−U/T) exactly. The number of leapfrog steps is uniform from 1 to twice
    `leapfrog_steps` less one. Their size starts at √(2h), and each chain adapts its own during
    burn-in only. Every gradient and every value of U is a round.
    """

    temperature: float = setting(1.0, POSITIVE | AUTO, TEMPERATURE)
    leapfrog_steps: int = setting(10, COUNT, "The mean length of a trajectory")

    copies_per_client, stores_each_client = 2, False

    def client_start(self, potential: Potential, x: Tensor) -> HMCClientState:
        return HMCClientState(point=x)

    @task(SUM, "The gradient on all its data", may_be_nan=True)
    def client_gradient(self, state: HMCClientState, potential: Potential, x: Tensor) -> Tensor:
        state.point = x
        return potential.full_gradient(x)

    @task(SUM, "The loss on all its data", may_be_nan=True)
    def client_value(self, state: HMCClientState, potential: Potential) -> Tensor:
        return potential.value(state.point)

    def server_start(self, x: Tensor) -> HMCServerState:
        epsilon = x.new_full((self.chains, 1, 1), math.sqrt(2 * self.h))
        zeros = {name: x.new_zeros(()) for name in ("u", "g", "accepted")}
        return HMCServerState(statistics=self.plan.statistics, x=x, epsilon=epsilon, **zeros)

    def server_prepare(self, state: HMCServerState, clients: Transport, x: Tensor) -> None:
        state.u, state.g = clients.sum(self.client_value), clients.sum(self.client_gradient, x)

    def server_update(self, state: HMCServerState, clients: Transport, steps: range) -> Tensor:
        k, gradient = steps[-1], partial(clients.sum, self.client_gradient)
        momentum = self.fresh_momentum(state, k)
        x, p, g = self.trajectory(k, state.epsilon, state.x, momentum, state.g, gradient)
        self.metropolis(state, k, momentum, x, p, g, clients.sum(self.client_value))
        return state.x

    def fresh_momentum(self, state: HMCServerState, k: int) -> Tensor:
        return self.shared("momentum").normal_like(k, state.x) * math.sqrt(self.temperature)

    def trajectory(
        self,
        k: int,
        epsilon: Tensor,
        x: Tensor,
        p: Tensor,
        g: Tensor,
        gradient: Callable[..., Tensor],
    ) -> tuple[Tensor, Tensor, Tensor]:
        for _ in range(self.leapfrog_count(k)):
            p = p - epsilon / 2 * g
            x = x + epsilon * p
            g = gradient(x)
            p = p - epsilon / 2 * g
        return x, p, g

    def metropolis(self, state: HMCServerState, k: int, momentum: Tensor, *end: Tensor) -> None:
        x, p, g, u = end
        kinetic_gain = ((p - momentum) * (p + momentum)).sum(2, keepdim=True) / 2
        log_ratio = -(u - state.u + kinetic_gain) / self.temperature
        probability = log_ratio.nan_to_num(nan=-math.inf).clamp(max=0).exp().to(x.dtype)
        accept = self.shared("metropolis").uniform_like(k, probability) < probability
        state.x = x.where(accept, state.x)
        state.u, state.g = u.where(accept, state.u), g.where(accept, state.g)
        if k < self.length.burn_in:
            state.epsilon *= ((probability - _TARGET_ACCEPTANCE) / (1 + k) ** 0.5).exp()
        else:
            state.accepted += probability.mean()

    def leapfrog_count(self, k: int) -> int:
        jitter = self.shared("length").uniform(k).item()
        return 1 + int(jitter * (2 * self.leapfrog_steps - 1))

    def cost(self) -> Cost:
        gradients = 1 + sum(map(self.leapfrog_count, range(self.length.iterations)))
        value = Cost(1, 8 * self.plan.clients * self.chains)
        return gradients * (Cost(1) + self.plan.vectors(2)) + (1 + self.length.iterations) * value

    def passes(self) -> float:
        return self.leapfrog_steps * super().passes()

    def curves(self, state: HMCServerState, iteration: int) -> dict[str, float]:
        return {"step_size": float(torch.mean(state.epsilon.square() / 2))}

    def results(self, state: HMCServerState) -> dict[str, float]:
        return self.acceptance(state)

    def acceptance(self, state: HMCServerState) -> dict[str, float]:
        return {
            "acceptance": float(state.accepted) / (self.length.iterations - self.length.burn_in)
        }
