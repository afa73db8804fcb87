"""What a run samples, as every site builds it, and as the server then holds it."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor, nn

from fedlangevin.config.settings import Record
from fedlangevin.data.dataset import digest
from fedlangevin.devices import require_float64
from fedlangevin.federation.tasks import FACTS, Site, Task, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.model import FlatModel
from fedlangevin.networks.network import Network
from fedlangevin.networks.priors import GaussianPrior
from fedlangevin.potentials.base import FlatPrior, Potential
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.runs.evaluation.base import Evaluator
from fedlangevin.runs.evaluation.moments import MomentEvaluator
from fedlangevin.samplers.runtime.plan import Plan

log = logging.getLogger(__name__)


@dataclass
class Problem:
    """What the server holds of a run: its transport, plan, initial points and evaluator."""

    transport: Transport
    plan: Plan
    initial: Callable[[int], Tensor]
    """Returns a chain's parameters before the warm start."""
    evaluator: Evaluator
    facts: dict[str, Any]
    """Plain data for the run's record."""
    network: Network | None = None
    rebuild: Callable[[], nn.Module] | None = None
    """Builds the module from other random numbers than any chain's."""
    site_check: Task | None = None
    """The task by which a site compares its outcomes with a linear model's replicates."""

    def use(self, plan: Plan) -> None:
        """Switch to this plan, and tell the sites to use its prior."""
        self.plan = plan
        self.transport.tell(use_prior, plan.prior)

    @property
    def model(self) -> FlatModel | None:
        return None if self.network is None else self.network.model


@task(when_private=True)
def use_prior(site: Site, prior: FlatPrior) -> None:
    site.potential = site.potential.given(prior, site.potential.statistics)


@dataclass(frozen=True, kw_only=True)
class Target(Record, ABC):
    """What a run samples: a description from which every site builds its own potential."""

    takes_budget: ClassVar[bool] = True
    """Whether all that its runs exchange is the sampler's and the warm start's to plan."""

    prior: GaussianPrior = field(default_factory=GaussianPrior)
    paper_step: Callable[[Transport], float] | None = None
    is_public: bool = False
    """Whether the data is a built-in set, which no client minds being pooled."""
    files: dict[str, Any] = field(default_factory=dict)
    """Each client's file or table, if the sites read their own. It is never sent to a site."""

    def to_wire(self) -> dict[str, Any]:
        return super().to_wire() | {"files": {}}

    def agree(self, clients: Transport, record: dict[str, Any] | None) -> tuple[Any, list[str]]:
        """Have the sites settle how to encode their files; return that, and notes for the user.

        `record` is that of the run that is being resumed.
        """
        return None, []

    def opened(self, site: Site, agreed: Any) -> "Target":
        """Return the same target, with this site's data read as the sites have agreed."""
        return self

    def describe(self, clients: Transport) -> tuple[str, int]:
        """Return what the run would read from one site's file, and how many rows it would use.

        Refuse a file that does not fit, and whatever the site's policy would refuse.
        """
        raise NotImplementedError

    def summary(self) -> dict[str, str]:
        """Describe the model, for the person who reviews the job at a site."""
        return {}

    def named_columns(self) -> list[str]:
        """Return the table's columns that the job itself names."""
        return []

    @abstractmethod
    def potential(self, site: Site, seed: int, engine: str | None) -> Potential:
        """Build this site's potential. `engine` is the one that a resumed run began with."""

    @abstractmethod
    def problem(self, transport: Transport, plan: Plan) -> Problem: ...

    @property
    def is_linear(self) -> bool:
        return False

    def config(self) -> dict[str, dict[str, Any]]:
        return {}


def listed(settings: dict[str, Any]) -> str:
    """Return settings as text for a job's summary, without those that are not set."""
    return ", ".join(f"{k}={v}" for k, v in settings.items() if v not in (None, (), [], {}, [None]))


def target_of(site: Site) -> Target:
    assert isinstance(site.target, Target)
    return site.target


def open_target(
    target: Target, clients: Transport, seed: int, record: dict[str, Any] | None = None
) -> list[str]:
    """Have every site build its potential. Returns what the user should know of the data."""
    clients.site.target, clients.site.files = target, target.files
    agreed, notes = target.agree(clients, record)
    clients.build(build_potential, agreed, seed, record and record.get("engine"))
    notes += clients.warnings
    for note in notes:
        log.warning("%s", note)
    if objection := next(filter(None, clients.collect(first_objection)), None):
        notes.append(
            "This folder may tell of single rows, since a site's default policy would refuse the "
            f"study {objection}"
        )
    return notes


@task(
    FACTS, "Nothing, if it has a policy", when="At each start", is_counted=False, when_private=True
)
def first_objection(site: Site) -> str | None:
    """Return why the default policy would refuse the study, at a site that has no policy."""
    return site.objection


@task(
    FACTS, "Which of the clients it is", when="At each start", is_counted=False, when_private=True
)
def build_potential(site: Site, agreed: Any, seed: int, engine: str | None) -> range:
    target = target_of(site).opened(site, agreed)
    site.target, site.opened = target, None
    site.potential = target.potential(site, seed, engine)
    return site.potential.local


@dataclass(frozen=True, kw_only=True)
class GaussianTarget(Target):
    means: Tensor
    precisions: Tensor

    def potential(self, site: Site, seed: int, engine: str | None) -> Potential:
        device = site.device
        require_float64(device, "Gaussian clients run")
        return GaussianPotential(self.means.to(device), self.precisions.to(device), site.share)

    def problem(self, transport: Transport, plan: Plan) -> Problem:
        exact = transport.site.potential
        assert isinstance(exact, GaussianPotential)
        fingerprints = {"train": digest(self.means, self.precisions)}
        facts = {"fingerprints": fingerprints, "dimension": exact.dimension}
        return Problem(transport, plan, lambda _: exact.mode, MomentEvaluator(exact), facts)
