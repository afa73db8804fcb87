"""An algorithm as its two sides: what clients do between rounds, and what the server does."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.base import Sampler
from fedlangevin.settings import COUNT, setting
from fedlangevin.transports.base import Transport


@dataclass(kw_only=True)
class ClientState:
    """A block of clients. A checkpoint holds its tensors, numbers and optimizers; `client_start`
    builds the rest again. It shares one namespace with the server's state.
    """

    batches: Callable[..., Any] = lambda iteration: None
    loss: Tensor | None = None
    """Of the latest mini-batch, for the curves."""


@dataclass(kw_only=True)
class LocalChains(ClientState):
    """Clients that each move a point of their own, `[chains, block, d]`."""

    x: Tensor
    optimizer: Optimizer
    squared_drift: Tensor | None = None
    """Their distances to the server's point, at the first round since the curves last looked."""


@dataclass(kw_only=True)
class ServerState:
    statistics: Tensor


@dataclass(kw_only=True)
class CentralChain(ServerState):
    """A server that moves the point itself, `[chains, 1, d]`."""

    x: Tensor
    optimizer: Optimizer


@dataclass(kw_only=True, eq=False)
class FederatedSampler(Sampler):
    """Methods named `client_…` run where the data is, as `method(state, potential, *order)`, when
    the server orders them through `clients`. Each side has its own copy of the sampler, and
    updates its state in place.
    """

    scales_out = True

    def client_start(self, potential: Potential, x: Tensor) -> Any:
        """The clients' state at x, `[chains, 1, d]`. Runs again on a resume."""
        return ClientState()

    def server_start(self, x: Tensor) -> Any:
        """The server's state at x. Runs again on a resume."""
        return ServerState(statistics=self.plan.statistics)

    def server_prepare(self, state: Any, clients: Transport, x: Tensor) -> None:
        """Rounds before the first iteration. A resume restores their results instead."""

    @abstractmethod
    def server_update(self, state: Any, clients: Transport, steps: range) -> Tensor | None:
        """Take these iterations, of which only the last can be one that `needs_server`.

        Returns the server's point, `[chains, 1, d]`, if that one is a round.
        """

    def needs_server(self, iteration: int) -> bool:
        return self.is_round(iteration)

    def curves(self, state: Any, iteration: int) -> dict[str, float]:
        """The sampler's own entries under `training/`."""
        return {"step_size": self.step_size_at(iteration)}

    def results(self, state: Any) -> dict[str, float]:
        """Its entries for `metrics.json`, with those that it has measured."""
        return self.summary()

    def stored(self, state: Any) -> dict[str, Any]:
        """What a checkpoint holds of the clients' state."""
        return {f.name: getattr(state, f.name) for f in fields(state) if f.name != "loss"}

    def latest_loss(self, state: Any) -> Tensor | None:
        return getattr(state, "loss", None)

    def move(self, state: Any, k: int, gradient: Tensor, noise: Tensor | None = None) -> None:
        """Iteration k's step of the state's optimizer, at the schedule's size."""
        optimizer = state.optimizer
        optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * (self.step_size_at(k) / self.h)
        if noise is not None:
            optimizer.noise = lambda _: noise
        state.x.grad = gradient
        optimizer.step()
        state.x.grad = None

    def client_position(self, state: LocalChains, potential: Potential) -> Tensor:
        return state.x

    def client_restart(self, state: LocalChains, potential: Potential, x: Tensor) -> None:
        self.note_drift(state, x)
        state.x.copy_(x)

    def note_drift(self, state: LocalChains, centre: Tensor) -> None:
        if state.squared_drift is None:
            state.squared_drift = (state.x - centre).square_().sum(2)

    # For a subclass that extends the stepwise form: the sampler itself then holds both states.

    def setup(self) -> None:
        for state in (self.server_start(self.x), self.client_start(self.potential, self.x)):
            vars(self).update(vars(state))
        if self.optimizer is not None:
            vars(self.optimizer)["noise"] = getattr(self, "noise", None) or self._shared_noise

    def _shared_noise(self, x: Tensor) -> Tensor:
        return self.shared("noise").normal_like(self.iteration, x)

    def prepare(self) -> None:
        self.server_prepare(self, self.federation.transport, self.x[:, :1].clone())

    def step(self) -> None:
        steps = range(self.iteration, self.iteration + 1)
        self.server_update(self, self.federation.transport, steps)


@dataclass(kw_only=True, eq=False)
class Periodic(FederatedSampler):
    local_steps: int = setting(20, COUNT, "Iterations between rounds")

    def is_round(self, iteration: int) -> bool:
        return (iteration + 1) % self.local_steps == 0

    def round_rate(self) -> float:
        return 1 / self.local_steps
