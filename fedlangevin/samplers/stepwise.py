"""A sampler written with `setup` and `step`, as an algorithm that the server can order."""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from fedlangevin.potentials.base import Estimate, Potential
from fedlangevin.samplers.base import Sampler
from fedlangevin.samplers.federated import FederatedSampler, ServerState
from fedlangevin.transports.base import Traffic, Transport
from fedlangevin.transports.in_process import EverySite
from fedlangevin.transports.site import Site

_HOOKS = {
    *("setup", "prepare", "step", "advance", "descend", "server_point", "current_step_size"),
    *("gradient", "noise"),
}


def is_stepwise(sampler: Sampler) -> bool:
    """A user's subclass of a two-sided sampler is, if it overrides only that form's methods."""
    users = [kind for kind in type(sampler).__mro__ if not kind.__module__.startswith(__package__)]
    names = {name for kind in users for name in vars(kind)}
    is_two_sided = bool(names & {"client_update", "server_update"})
    return not isinstance(sampler, FederatedSampler) or (bool(names & _HOOKS) and not is_two_sided)


class FALDHooks:
    """What such a subclass of FALD may extend."""

    def setup(self: Any) -> None:
        FederatedSampler.setup(self)
        self.local_gradient = lambda _, __, batch: Estimate(self.gradient(batch), None)
        self.local_noise = lambda _, x: self.noise(x)

    def gradient(self: Any, batch: Any) -> Tensor:
        return type(self).local_gradient(self, self, self.potential, batch).gradient

    def noise(self: Any, x: Tensor) -> Tensor:
        return type(self).local_noise(self, self.iteration, x)


class Federation:
    """A stepwise sampler's way between clients. Tensors are `[chains, block, d]`."""

    def __init__(self, site: Site, sampler: Sampler) -> None:
        self.transport, self.clients = EverySite(site, sampler), site.potential.clients
        self._sampler: Any = sampler

    def sum(self, messages: Tensor, bits_up: int | None = None) -> Tensor:
        """One round. A client whose vector is all zeros sends nothing; `bits_up` is the size of
        one that is compressed.
        """
        return self.transport.exchange(messages, bits_up, sparse=True)

    def average(self, messages: Tensor) -> Tensor:
        """The round that ends the clients' local steps, at which their drift is measured."""
        mean = self.transport.exchange(messages).div_(self.clients)
        if getattr(self._sampler, "squared_drift", None) is None:
            self._sampler.squared_drift = (messages - mean).square_().sum(2)
        return mean

    def hand_over(self, x: Tensor) -> None:
        """One round in which a single client returns the chain, and the next receives it."""
        self.transport.pass_on(x)


class _WithLoss:
    """A potential that leaves the first loss of each iteration on the sampler, for the curves."""

    def __init__(self, potential: Potential, sampler: Any) -> None:
        self._potential, self._sampler = potential, sampler

    def __getattr__(self, name: str) -> Any:
        return getattr(self._potential, name)

    def gradient(self, x: Tensor, batch: Any) -> Tensor:
        gradient, loss = self._potential.estimate(x, batch)
        if getattr(self._sampler, "_batch_loss", None) is None:
            self._sampler._batch_loss = loss
        return gradient


@dataclass(kw_only=True, eq=False)
class Stepwise(FederatedSampler):
    """Every site runs the sampler whole, and the sampler is its own state."""

    sampler: Sampler
    clients: Transport = field(init=False)

    def start_on(self, site: Site, x: Tensor) -> Sampler:
        sampler: Any = replace(self.sampler)
        sampler.bind(self.plan)
        if isinstance(sampler, FederatedSampler):
            vars(sampler)["step_size_at"] = lambda _: sampler.current_step_size()
        potential: Any = _WithLoss(site.potential, sampler)
        sampler.start(potential, Federation(replace(site, potential=potential), sampler), x)
        return sampler

    def client_prepare(self, sampler: Any, potential: Potential) -> dict[str, int]:
        sampler.prepare()
        return sampler.federation.transport.settle()

    def client_update(self, sampler: Any, potential: Potential, steps: range) -> Any:
        for k in steps:
            sampler.iteration, sampler._batch_loss = k, None
            point = sampler.advance()
        return point, sampler.statistics, sampler.federation.transport.settle()

    def client_summary(self, sampler: Any, potential: Potential) -> dict[str, float]:
        is_two_sided = isinstance(sampler, FederatedSampler)
        return sampler.results(sampler) if is_two_sided else sampler.summary()

    def client_step_size(self, sampler: Sampler, potential: Potential) -> float:
        return sampler.current_step_size()

    def server_prepare(self, state: ServerState, clients: Transport, x: Tensor) -> None:
        clients.add(Traffic(**clients.inspect(self.client_prepare)[0]))

    def server_update(self, state: ServerState, clients: Transport, steps: range) -> Tensor | None:
        point, state.statistics, counts = clients.inspect(self.client_update, steps)[0]
        clients.add(Traffic(**counts))
        return point

    def needs_server(self, iteration: int) -> bool:
        return self.sampler.is_round(iteration)

    def curves(self, state: ServerState, iteration: int) -> dict[str, float]:
        return {"step_size": self.clients.inspect(self.client_step_size)[0]}

    def results(self, state: ServerState) -> dict[str, float]:
        return self.clients.inspect(self.client_summary)[0]

    def stored(self, state: Any) -> dict[str, Any]:
        """This form declares no state, so every attribute that is data counts."""
        given = {"plan", "length", "_batch_loss", "_streams"}
        return {name: value for name, value in vars(state).items() if name not in given}

    def latest_loss(self, state: Any) -> Tensor | None:
        is_two_sided = isinstance(self.sampler, FederatedSampler) and state._batch_loss is None
        return state.loss if is_two_sided else state._batch_loss
