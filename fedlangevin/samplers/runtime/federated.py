"""An algorithm as its two sides: what clients do between rounds, and what the server does."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

import torch
from torch import Tensor
from torch.optim import Optimizer

from fedlangevin.config.settings import COUNT, setting
from fedlangevin.devices import uploaded
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.optim.langevin import NoisyOptimizer
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.runtime.base import Sampler
from fedlangevin.samplers.runtime.state import fields_of


@dataclass(kw_only=True)
class ClientState:
    """The state of a block of clients.

    A checkpoint holds its tensors, numbers and optimizers; `client_start` builds the rest again.
    Its fields share one namespace with those of the server's state.
    """

    batches: Callable[..., Any] = lambda iteration: None
    loss: Tensor | None = None
    """The loss of the latest mini-batch, for the curves."""


@dataclass(kw_only=True)
class LocalChains(ClientState):
    """Clients that each move a point of their own, `[chains, block, d]`."""

    x: Tensor
    optimizer: Optimizer
    squared_drift: Tensor | None = None
    """Each client's squared distance to the server's point, at the first round since a report."""


@dataclass(kw_only=True)
class ServerState:
    statistics: Tensor


@dataclass(kw_only=True)
class CentralChain(ServerState):
    """A server that moves the point itself, `[chains, 1, d]`."""

    x: Tensor
    optimizer: Optimizer


def only_from(present: list[int] | None, replies: Tensor, block: range) -> Tensor:
    """Return the block's replies, with zeros for the clients that are not `present`."""
    if present is None:
        return replies
    is_present = uploaded([client in present for client in block], torch.bool, replies.device)
    return replies.where(is_present[:, None], 0)


Server = TypeVar("Server")
"""The type of a sampler's state at the server."""


@dataclass(kw_only=True, eq=False)
class FederatedSampler(Sampler, Generic[Server]):
    """Subclass this for an algorithm with a server and clients, which can then be deployed.

    Methods named `client_…` run where the data is, as `method(state, potential, *order)`, when
    the server orders them through `clients`. Each side has its own copy of the sampler, and
    updates its state in place.
    """

    scales_out = True

    def client_start(self, potential: Potential, x: Tensor) -> object:
        """Return the clients' state at x, `[chains, 1, d]`. Runs again on a resume."""
        return ClientState()

    def server_start(self, x: Tensor) -> Server:
        """Return the server's state at x. Runs again on a resume."""
        return cast(Server, ServerState(statistics=self.plan.statistics))

    def server_prepare(self, state: Server, clients: Transport, x: Tensor) -> None:
        """Run any rounds before the first iteration. A resume restores their results instead."""

    @abstractmethod
    def server_update(self, state: Server, clients: Transport, steps: range) -> Tensor | None:
        """Take these iterations, of which only the last can be one that `needs_server`.

        Returns the server's point, `[chains, 1, d]`, if that one is a round.
        """

    def needs_server(self, iteration: int) -> bool:
        return self.is_round(iteration)

    def potential_at(self, state: Server, iteration: int) -> Tensor | None:
        """Return U at this iteration's point, `[chains]`, or None if the server lacks it."""
        return None

    def curves(self, state: Server, iteration: int) -> dict[str, float]:
        """Return the sampler's own entries for the curves under `training/`."""
        return {"step_size": self.step_size_at(iteration)}

    def results(self, state: Server) -> dict[str, float]:
        """Return the sampler's entries for `metrics.json`, including those that it has measured."""
        return self.summary()

    def notes(self, state: Server) -> list[str]:
        """Return what a reader of the results must know about how the sampler made them."""
        return []

    def decisions(self, state: Server) -> list[dict[str, object]]:
        """Return what it has decided from the weights, with the reasons, for the run's record."""
        return []

    def logit_scale_of(self, state: Server) -> float:
        """Return the factor on the logits of a classifier's model average, once burn-in is over."""
        return 1.0

    def stored(self, state: object) -> dict[str, object]:
        """Return what a checkpoint holds of the clients' state."""
        return fields_of(state)

    def latest_loss(self, state: object) -> Tensor | None:
        return getattr(state, "loss", None)

    def move(
        self,
        state: LocalChains | CentralChain,
        k: int,
        gradient: Tensor,
        noise: Tensor | None = None,
    ) -> None:
        """Step the state's optimizer along the gradient, at the scheduled size for iteration k."""
        optimizer = self._optimizer_at(state, k, noise)
        state.x.grad = gradient
        optimizer.step()
        state.x.grad = None

    def _optimizer_at(
        self, state: LocalChains | CentralChain, k: int, noise: Tensor | None
    ) -> Optimizer:
        """Return the state's optimizer, with iteration k's step size and noise."""
        optimizer = state.optimizer
        optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * (self.step_size_at(k) / self.h)
        if noise is not None:
            assert isinstance(optimizer, NoisyOptimizer)
            optimizer.noise = lambda _: noise
        return optimizer

    @task(
        SUM,
        "The weights, and so the sum of the gradients since the last",
        is_vector=True,
        when_private=True,
    )
    def client_position(self, state: LocalChains, potential: Potential) -> Tensor:
        return state.x

    @task(when_private=True)
    def client_restart(self, state: LocalChains, potential: Potential, x: Tensor) -> None:
        self.note_drift(state, x)
        state.x.copy_(x)

    def note_drift(self, state: LocalChains, centre: Tensor) -> None:
        if state.squared_drift is None:
            state.squared_drift = (state.x - centre).square_().sum(2, keepdim=True)

    def setup(self) -> None:
        """Run the stepwise form's `setup`, for a subclass that calls it as `FALD.setup(self)`."""
        vars(self)["_form"].setup(self)

    def step(self) -> None:
        vars(self)["_form"].step(self)


@dataclass(kw_only=True, eq=False)
class Periodic(FederatedSampler[ServerState]):
    local_steps: int = setting(20, COUNT, "Iterations between rounds")

    def is_round(self, iteration: int) -> bool:
        return (iteration + 1) % self.local_steps == 0

    def round_rate(self) -> float:
        return 1 / self.local_steps
