"""A site, and the one way to ask anything of it: a task that declares what it sends back.

What a deployed site obeys, how the server checks a reply, what counts as a round, and the manual's
table of replies all come from these declarations.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.dataset import EVERYONE, RankInfo
from fedlangevin.federation.answered import AnsweredSets
from fedlangevin.federation.policy import PolicyError, SitePolicy
from fedlangevin.federation.privacy import Privacy
from fedlangevin.networks.network import Network
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.potentials.base import Potential

Task = Callable[..., Any]
"""A declared `function(site, *arguments)`, or a sampler's `client_…(state, potential, …)`."""
_Function = TypeVar("_Function", bound=Task)
_Kept = TypeVar("_Kept")


class Reply(Enum):
    """The kind of reply that a task sends."""

    NOTHING = "nothing"
    SUM = "a sum"
    """A tensor `[chains, clients, ...]`, of which the server's code sees only the total."""
    EACH = "each client's"
    """A tensor `[chains, clients, ...]`, of which the server's code sees every client's part."""
    FACTS = "each site's"
    """Plain data, such as a list of columns."""


NOTHING, SUM, EACH, FACTS = Reply


@dataclass(frozen=True)
class Declaration:
    """What a task sends back, what that reveals, and in which runs a site obeys it."""

    reply: Reply = NOTHING
    reveals: str = ""
    when: str = "Each round"
    is_vector: bool = False
    """Whether the reply has d numbers for each chain and client."""
    may_be_nan: bool = False
    """Whether it is asked at trial points, which may be out of range."""
    when_private: bool = False
    """Whether a site obeys it in a differentially private run."""
    when_deployed: bool = True
    when_masked: bool = True
    """Whether it fits secure aggregation. A reply of `EACH` never does."""
    under_policy: bool = True
    """Whether a site that has a policy obeys it."""
    is_counted: bool = True
    """Whether it counts as a round. Setting up, checkpoints and the curves do not."""
    is_the_user_s: bool = False

    @property
    def can_be_masked(self) -> bool:
        return self.is_the_user_s or (self.when_masked and self.reply is not EACH)


DECLARED: list[tuple[Task, Declaration]] = []
_FUNCTIONS: dict[str, Task] = {}
_UNDECLARED = Declaration(EACH, "Whatever the study's own sampler computes")


def task(
    reply: Reply = NOTHING, reveals: str = "", **properties: Any
) -> Callable[[_Function], _Function]:
    """Declare a function, or a sampler's `client_…` method, that the server may have sites run."""
    declaration = Declaration(reply, reveals, **properties)

    def declare(function: _Function) -> _Function:
        vars(function)["declaration"] = declaration
        DECLARED.append((function, declaration))
        if not function.__name__.startswith("client_"):
            assert _FUNCTIONS.setdefault(function.__name__, function) is function
        return function

    return declare


def declaration_of(task: Task) -> Declaration:
    """Return a task's declaration.

    A user's own sampler need declare nothing, since sites run it only if they trust it.
    """
    owner = getattr(task, "__self__", None)
    if owner is None or type(owner).__module__.startswith("fedlangevin."):
        return vars(task)["declaration"]
    inherited = (getattr(kind, task.__name__, None) for kind in type(owner).__mro__)
    known = (method.declaration for method in inherited if hasattr(method, "declaration"))  # type: ignore[union-attr]
    when_private = any(declaration.when_private for declaration in known)
    own = getattr(task, "declaration", _UNDECLARED)
    return replace(own, when_private=when_private, is_the_user_s=True)


class _HoldsDraw(Protocol):
    """The clients' state of a sampler that declares `clients_hold_draws`."""

    draw: Tensor


def as_kind(kind: type[_Kept], kept: object) -> _Kept:
    """Return what a site keeps for a layer above this one, as the class that this layer gave it."""
    assert isinstance(kept, kind), f"The site holds {type(kept).__name__}, not {kind.__name__}."
    return kept


@dataclass
class Site:
    """One process's clients, with all that it keeps between tasks.

    A field of type `object` belongs to a layer above this one, whose tasks name its type to use it.
    """

    built: Potential | None = None
    """The `potential`, or None while the sites are still agreeing on their columns."""
    share: RankInfo = EVERYONE
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    target: object = None
    """What the run samples."""
    files: dict[str, Any] = field(default_factory=dict)
    """Every client's file or table by name, with None for those that only another site has."""
    opened: object = None
    """The site's files as they were read, kept while the sites agree on their columns."""
    columns: Sequence[str] = ()
    """The columns of its table that the site has described, for the audit log."""
    sum_over_sites: Callable[[Tensor], Tensor] = lambda value: value
    """Sums a tensor over all processes, for a stepwise sampler that every site runs whole."""
    sampled: Potential = field(init=False, repr=False, compare=False)
    """The potential as the sampler sees it, from the time that one starts."""
    sampler: object = None
    state: object = None
    """The clients' side of the algorithm that is running."""
    validation: object = None
    """What the clients hold out, while settings are being chosen."""
    held_out: object = None
    """The site's own test data, if the server does not have it."""
    storage: Path | None = None
    """Where a deployed site keeps its own checkpoints."""
    is_private: bool = False
    """Whether this deployed site has joined a differentially private run."""
    privacy: Privacy | None = None
    """In a private run, a deployed site's secret and its ledger."""
    is_masked: bool = False
    """Whether the run has secure aggregation."""
    policy: SitePolicy | None = None
    """The site's policy, or None where the analyst holds the data anyway."""
    answered: AnsweredSets = field(default_factory=AnsweredSets)
    people: np.ndarray | None = None
    """Whose each of a network's training examples is, if the site's data says."""
    objection: str | None = None
    """If the site has no policy, the first thing that the default policy would have refused."""

    @property
    def potential(self) -> Potential:
        assert self.built is not None, "The site has not built its potential yet."
        return self.built

    @potential.setter
    def potential(self, potential: Potential) -> None:
        self.built = potential

    @property
    def network(self) -> Network:
        return as_kind(NetworkPotential, self.potential).network

    @contextmanager
    def policy_check(self) -> Iterator[SitePolicy]:
        """Yield the policy to check against. Without one, the default's refusal is only noted."""
        try:
            yield self.policy or SitePolicy()
        except PolicyError as error:
            if self.policy is not None:
                raise
            self.objection = self.objection or error.reason

    @property
    def least_cell(self) -> int:
        """The fewest examples that are sure to be enough people. It is 0 if nothing is guarded."""
        is_guarded = self.policy is not None or self.storage is not None
        people = np.zeros(1) if self.people is None else self.people
        each = int(np.unique(people, return_counts=True)[1].max(initial=1))
        return ((self.policy or SitePolicy()).least_cell - 1) * each + 1 if is_guarded else 0

    def withholds(self, examples: int) -> bool:
        """Return whether a sum over this many examples is too revealing to leave the site."""
        return 0 < examples < self.least_cell

    def obeys(self, declared: Declaration) -> bool:
        """Return whether this site, when deployed, carries out a task with this declaration."""
        return (
            (declared.when_private if self.is_private else declared.when_deployed)
            and (declared.can_be_masked or not self.is_masked)
            and (declared.under_policy or self.policy is None)
        )

    def draw(self, sent: Tensor | None) -> Tensor:
        """Return the current draw `[chains, d]`: the one `sent`, or else the clients' own copy."""
        return cast(_HoldsDraw, self.state).draw[:, 0] if sent is None else sent

    def find(self, name: str) -> Task | None:
        """Return the task that the server may order by this name, or None."""
        if name.startswith("client_"):
            return None if name == "client_start" else getattr(self.sampler, name, None)
        return _FUNCTIONS.get(name)

    def carry_out(self, name: str, *arguments: Any) -> Any:
        if name.startswith("client_"):
            return getattr(self.sampler, name)(self.state, self.sampled, *arguments)
        return _FUNCTIONS[name](self, *arguments)
