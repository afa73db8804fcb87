"""A sampler written with `setup` and `step`, as an algorithm that the server can order."""

from abc import ABC
from dataclasses import dataclass, field, replace
from typing import Any, Generic, cast

from torch import Tensor
from torch.optim import Optimizer

from fedlangevin.config.adapters import ADAPTERS
from fedlangevin.federation.tasks import FACTS, Site, task
from fedlangevin.federation.transport import Traffic, Transport
from fedlangevin.potentials.base import Batch, Potential
from fedlangevin.samplers.fald import FALD
from fedlangevin.samplers.runtime.base import Sampler
from fedlangevin.samplers.runtime.federated import FederatedSampler, ServerState
from fedlangevin.samplers.runtime.federation import Federation
from fedlangevin.samplers.runtime.state import save

_GIVEN = {"plan", "length", "statistics", "_batch_loss", "_streams"}
_OF_EVERY_FORM = {
    *("advance", "descend", "langevin", "shared_noise", "private_noise", "current_step_size"),
    *("summary", "is_round", "round_rate", "stable_step_size", "on_every_client"),
}


def is_stepwise(sampler: Sampler) -> bool:
    """Whether the sampler runs by `setup` and `step`.

    A user's subclass of a two-sided sampler does if it overrides methods of the stepwise form, and
    neither a `client_…` method nor `server_update`.
    """
    if not isinstance(sampler, FederatedSampler):
        return True
    names = {name for kind in _users_classes(sampler) for name in vars(kind)}
    is_two_sided = any(name.startswith("client_") or name == "server_update" for name in names)
    if is_two_sided or _form_of(sampler) is None:
        return False
    forms = ADAPTERS.stepwise_forms().values()
    of_forms = {name for form in forms for name in vars(form) if name[0] != "_"}
    return bool(names & (of_forms | _OF_EVERY_FORM))


def runs_on_ranks(sampler: Sampler) -> bool:
    """Whether the sampler can run on several ranks.

    Of the built-in samplers' stepwise forms, only FALD's leave no client a state of its own after a
    round.
    """
    is_inherited = is_stepwise(sampler) and isinstance(sampler, FederatedSampler)
    return sampler.scales_out and (not is_inherited or isinstance(sampler, FALD))


def _form_of(sampler: Sampler) -> type | None:
    forms = ADAPTERS.stepwise_forms() if _users_classes(sampler) else {}
    return next((forms[kind] for kind in type(sampler).__mro__ if kind in forms), None)


def _users_classes(sampler: Sampler) -> list[type]:
    kinds = set(type(sampler).__mro__) - {ABC, Generic, object}
    return [kind for kind in kinds if not kind.__module__.startswith("fedlangevin.")]


class _WithLoss:
    """A potential that leaves the first loss of each iteration on the sampler, for the curves."""

    def __init__(self, potential: Potential, sampler: Sampler) -> None:
        self._potential, self._sampler = potential, sampler

    def __getattr__(self, name: str) -> Any:
        return getattr(self._potential, name)

    def gradient(self, x: Tensor, batch: Batch) -> Tensor:
        gradient, loss = self._potential.estimate(x, batch)
        if getattr(self._sampler, "_batch_loss", None) is None:
            self._sampler._batch_loss = loss
        return gradient


@dataclass(kw_only=True, eq=False)
class Stepwise(FederatedSampler[ServerState]):
    """The adapter that runs a stepwise sampler whole at every site, as its own state."""

    sampler: Sampler
    clients: Transport = field(init=False)

    def start_on(self, site: Site, x: Tensor) -> Sampler:
        sampler = replace(self.sampler)
        if (form := _form_of(sampler)) is not None:
            sampler.__class__ = type(type(sampler).__name__, (type(sampler), form), {})
            vars(sampler)["_form"] = form
        sampler.bind(self.plan)
        potential = cast(Potential, _WithLoss(site.sampled, sampler))
        sampler.start(potential, Federation(site, sampler), x)
        self._fresh = {name: _plain(value) for name, value in vars(sampler).items()}
        return sampler

    @task(FACTS, "The sampler's point and counts", when_deployed=False, is_counted=False)
    def client_prepare(self, sampler: Sampler, potential: Potential) -> dict[str, int]:
        sampler.prepare()
        return sampler.federation.transport.settle()

    @task(FACTS, "The sampler's point and counts", when_deployed=False, is_counted=False)
    def client_update(
        self, sampler: Sampler, potential: Potential, steps: range
    ) -> tuple[Tensor | None, Tensor, dict[str, int]]:
        for k in steps:
            sampler.iteration, sampler._batch_loss = k, None
            point = sampler.advance()
        return point, sampler.statistics, sampler.federation.transport.settle()

    @task(FACTS, "The sampler's point and counts", when_deployed=False, is_counted=False)
    def client_summary(self, sampler: Sampler, potential: Potential) -> dict[str, float]:
        return sampler.summary()

    @task(FACTS, "The sampler's point and counts", when_deployed=False, is_counted=False)
    def client_step_size(self, sampler: Sampler, potential: Potential) -> float:
        return sampler.current_step_size()

    def server_prepare(self, state: ServerState, clients: Transport, x: Tensor) -> None:
        clients.add(Traffic(**clients.collect(self.client_prepare)[0]))

    def server_update(self, state: ServerState, clients: Transport, steps: range) -> Tensor | None:
        point, state.statistics, counts = clients.collect(self.client_update, steps)[0]
        clients.add(Traffic(**counts))
        return point

    def needs_server(self, iteration: int) -> bool:
        return self.sampler.is_round(iteration)

    def curves(self, state: ServerState, iteration: int) -> dict[str, float]:
        return {"step_size": self.clients.collect(self.client_step_size)[0]}

    def results(self, state: ServerState) -> dict[str, float]:
        return self.clients.collect(self.client_summary)[0]

    def stored(self, state: object) -> dict[str, object]:
        """Return the sampler's attributes for a checkpoint, since this form declares no state.

        What `setup` made, and has not changed since, is left to `setup`: it may depend on the run's
        length.
        """
        values = {k: v for k, v in vars(state).items() if k not in _GIVEN}
        return {k: v for k, v in values.items() if self._fresh.get(k, self) != _plain(v)}

    def latest_loss(self, state: object) -> Tensor | None:
        return cast(Sampler, state)._batch_loss


def _plain(value: object) -> object:
    """Return a copy to compare with later; for all but plain data, an object equal to nothing."""
    tensors, plain = save({"value": value}) if not isinstance(value, Optimizer) else ({}, {})
    return object() if tensors or not plain else plain
