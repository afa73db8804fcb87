"""A regression over sites, as the target of a run."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fedlangevin.data.dataset import Share, told
from fedlangevin.data.formulas.agreement import agree
from fedlangevin.data.formulas.design import INTERCEPT
from fedlangevin.data.formulas.outcomes import FAMILIES
from fedlangevin.data.formulas.study import Study
from fedlangevin.devices import require_float64
from fedlangevin.potentials.base import Potential
from fedlangevin.potentials.coordinates import Coordinates
from fedlangevin.potentials.regression import RegressionPotential
from fedlangevin.records import Tensors
from fedlangevin.runs.evaluation.base import Evaluator
from fedlangevin.runs.problem import Problem
from fedlangevin.runs.targets import Target
from fedlangevin.samplers.base import Plan
from fedlangevin.settings import NULL, POSITIVE, Settings, one_of, setting
from fedlangevin.transports.base import Transport
from fedlangevin.transports.site import Site, on_clients

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class RegressionTarget(Target, Settings):
    section = "prior"

    spread: float = setting(
        1.0, POSITIVE, "In a regression, the half-normal scale of `(1|site)`'s spread"
    )
    std: float | None = None
    study: Study
    agreed: tuple[Any, ...] | None = None
    """What `agree` gave, if that was done elsewhere."""
    facts: dict[str, Any] = field(default_factory=dict, init=False)
    """What the sites agreed on, once they have."""

    def __post_init__(self) -> None:
        super().__post_init__()
        (POSITIVE | NULL).check("prior_std", self.std)
        (one_of(*FAMILIES) | NULL).check("family", self.study.family)

    @property
    def is_linear(self) -> bool:
        return True

    def config(self) -> dict[str, dict[str, Any]]:
        model = {"formula": self.study.formula, "family": self.study.family}
        return {"model": model, "prior": {"std": self.std, "spread": self.spread}}

    def potential(
        self, seed: int, device: torch.device, share: Share, engine: str | None = None
    ) -> Potential:
        require_float64(device, "A regression runs")
        design, block, notes = self.agreed or agree(self.study, share)
        for note in notes:
            log.warning("%s", note)
        coordinates = Coordinates(design)
        self.facts.update(
            fingerprints={"train": block.fingerprint},
            dimension=coordinates.dimension,
            design=design.to_json(),
            classes=list(design.classes.values()) or None,
            site_names=list(design.sites.values()),
            client_sizes=[told([size]) and size for size in block.sizes],
            notes=notes,
        )
        prior = partial(coordinates.prior, std=self.std, spread_scale=self.spread)
        return RegressionPotential(coordinates, block, prior, device)

    def problem(self, transport: Transport, plan: Plan) -> Problem:
        potential = transport.site.potential
        assert isinstance(potential, RegressionPotential)
        counts = sum(plan.sizes), plan.clients, potential.dimension
        log.info("%d rows at %d sites; %d parameters.", *counts)
        evaluator = RegressionEvaluator(
            transport, potential.coordinates, self.std, self.facts["notes"]
        )
        start = potential.coordinates.start().to(potential.device)
        return Problem(transport, plan, lambda _: start, evaluator, dict(self.facts))


@dataclass
class RegressionEvaluator(Evaluator):
    """It uses all rows, so there is nothing to score."""

    clients: Transport
    coordinates: Coordinates
    prior_std: float | None
    notes: list[str]

    def add(self, x: Tensor, statistics: Tensor, potential: Tensor | None) -> Tensors:
        if potential is None:
            potential = self.clients.sum(value_of, x[:, None]).flatten().cpu()
        return {"potential": potential}

    def curves(self) -> dict[str, float]:
        return {}

    def results(self, stored: Callable[[str], Tensor]) -> dict[str, float]:
        design = self.coordinates.design
        draws = stored("x").flatten(0, 1)[:, : self.coordinates.coefficients]
        prior = self.coordinates.prior_stds(self.prior_std)
        std, size = draws.std(0), draws.mean(0).abs()
        is_unbounded = (
            (std > 0.3 * prior) & (size > 1.2 * std) & (size > 1.5) & (design.family != "gaussian")
        )
        names = design.features * self.coordinates.outputs
        if held := [
            n for n, flag in zip(names, is_unbounded, strict=True) if flag and n != INTERCEPT
        ]:
            self.notes.append(
                f"The data seem to separate the outcomes along {', '.join(dict.fromkeys(held))}. "
                "They give the sign of such a coefficient, and the prior gives its size."
            )
            log.warning("%s", self.notes[-1])
        return {}

    def save(self) -> tuple[Tensors, Any]:
        return {}, None

    def restore(self, tensors: Tensors, numbers: Any, draws: object) -> None:
        """It keeps nothing."""


@on_clients
def value_of(site: Site, x: Tensor) -> Tensor:
    return site.potential.value(x)
