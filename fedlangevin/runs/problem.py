"""What the server has of a run: its way to the clients, where chains begin, and their judge."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from fedlangevin.potentials.model import FlatModel
from fedlangevin.potentials.network import Network
from fedlangevin.potentials.priors import FlatPrior
from fedlangevin.runs.evaluation.base import Evaluator
from fedlangevin.samplers.base import Plan
from fedlangevin.transports.base import Transport
from fedlangevin.transports.site import Site, on_clients


@dataclass
class Problem:
    transport: Transport
    plan: Plan
    initial: Callable[[int], Tensor]
    """A chain's parameters before the warm start."""
    evaluator: Evaluator
    facts: dict[str, Any]
    """Plain data for the run's record."""
    network: Network | None = None
    rebuild: Callable[[], nn.Module] | None = None
    """Builds the module from other random numbers than any chain's."""

    def use(self, plan: Plan) -> None:
        """Go on under another prior."""
        self.plan = plan
        self.transport.tell(use_prior, plan.prior)

    @property
    def model(self) -> FlatModel | None:
        return None if self.network is None else self.network.model


@on_clients
def use_prior(site: Site, prior: FlatPrior) -> None:
    site.potential = site.potential.given(prior, site.potential.statistics)
