"""SGD with a sampler's interface: the baseline without a posterior, and a warm start."""

import math
from dataclasses import dataclass

from torch import Tensor

from fedlangevin.config.settings import BELOW_ONE, NULL, POSITIVE, setting
from fedlangevin.federation.tasks import task
from fedlangevin.federation.transport import Transport
from fedlangevin.kernels.steps import Move
from fedlangevin.optim.langevin import EagerSGD
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.runtime.base import MiniBatched
from fedlangevin.samplers.runtime.federated import FederatedSampler, LocalChains, ServerState
from fedlangevin.samplers.runtime.normalisation import estimate_statistics


def one_cycle(k: int, steps: int) -> float:
    """Return the rate of torch's `OneCycleLR` at step k, as a share of its peak."""
    top, first, last = 0.3 * steps - 1, 1 / 25, 1 / 25 / 1e4
    if k <= top:
        return 1 + (first - 1) * (1 + math.cos(math.pi * k / top)) / 2
    return last + (1 - last) * (1 + math.cos(math.pi * min(1, (k - top) / (steps - 1 - top)))) / 2


def sgd_move(
    x: Tensor,
    velocity: Tensor,
    rate: float,
    momentum: float,
    offset: Tensor | None,
    longest: Tensor | float | None,
) -> Move:
    """Return a step of torch's SGD, whose velocity is a sum of gradients.

    Each gradient first gets the `offset`, and is then clipped to the norm `longest`.
    """
    move = Move(x, -1, velocity=velocity, momentum=momentum, stride=-rate)
    move.offset, move.longest = offset, longest
    return move


@dataclass(kw_only=True)
class SGDState(LocalChains):
    shared_statistics: Tensor
    longest: Tensor | None = None
    """The norm to which each client's gradient is clipped."""


@dataclass(kw_only=True, eq=False)
class SGD(FederatedSampler[ServerState], MiniBatched):
    """Momentum SGD, as the pooled baseline that has no posterior.

    v ← μv + ĝ(x);  x ← x − h_k v, on the pooled data, where h_k follows one cycle up to h.

    Targets a mode of U. The last point is the only draw, so several chains are a deep ensemble.
    Batch normalisation uses each batch's statistics, and the data's are estimated at the end.
    """

    momentum: float = setting(0.9, BELOW_ONE, "The share of the velocity that a step keeps (μ)")
    clip: float | None = setting(
        None, POSITIVE | NULL, "The mean loss's longest gradient, unless the first is longer"
    )
    batch_size: int = 128

    pools_data = is_optimiser = True
    scales_out = can_lengthen = False

    def client_start(self, potential: Potential, x: Tensor) -> SGDState:
        x, batches = self.on_every_client(x), self.batches_of(potential)
        optimizer = EagerSGD([x], self.plan.clients * self.h, self.momentum)
        return SGDState(
            x=x, optimizer=optimizer, batches=batches, shared_statistics=potential.statistics
        )

    @task()
    def client_update(self, state: SGDState, potential: Potential, steps: range) -> None:
        training = self.training(state, potential)
        for k in steps:
            if (move := self._move_at(state, k)) is None:
                gradient, state.loss = training.estimate(state.x, state.batches(k))
                self._first_step(state, k, gradient)
            else:
                state.loss = training.descend(move, state.batches(k))

    def step_along(self, state: SGDState, k: int, gradient: Tensor) -> None:
        """Take iteration k's step, with a gradient that is already computed."""
        if (move := self._move_at(state, k)) is None:
            self._first_step(state, k, gradient)
        else:
            move.take(gradient)

    def _move_at(self, state: SGDState, k: int) -> Move | None:
        """Return iteration k's move, or None while there is no velocity."""
        optimizer, offset = self._optimizer_at(state, k, None), getattr(state, "offset", None)
        if (velocity := optimizer.state[state.x].get("momentum_buffer")) is None:
            return None
        rate = optimizer.param_groups[0]["lr"]
        return sgd_move(state.x, velocity, rate, self.momentum, offset, state.longest)

    def _first_step(self, state: SGDState, k: int, gradient: Tensor) -> None:
        """Take a step while there is no velocity: the first, or every one without momentum."""
        if (offset := getattr(state, "offset", None)) is not None:
            gradient += offset
        if self.clip is not None:
            norms = gradient.norm(dim=2, keepdim=True)
            if state.longest is None:  # Targets in large units need gradients to match.
                state.longest = norms.clamp(
                    min=self.clip * sum(self.plan.sizes) / self.plan.clients
                )
            gradient *= (state.longest / norms).clamp_(max=1)
        self.move(state, k, gradient)

    def server_update(self, state: ServerState, clients: Transport, steps: range) -> Tensor | None:
        clients.tell(self.client_update, steps)
        if not self.is_round(steps[-1]):
            return None
        x = self.server_average(state, clients, steps[-1])
        if steps.stop == self.length.iterations:
            state.statistics = estimate_statistics(clients, x, state.statistics, self.seed)
        return x

    def training(self, state: SGDState, potential: Potential) -> Potential:
        return potential.for_training()

    def server_average(self, state: ServerState, clients: Transport, k: int) -> Tensor:
        return clients.mean(self.client_position)

    def is_round(self, iteration: int) -> bool:
        return iteration + 1 == self.length.iterations

    def round_rate(self) -> float:
        return 0.0

    def step_size_at(self, iteration: int) -> float:
        return self.h * one_cycle(iteration, self.length.iterations)
