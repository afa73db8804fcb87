"""A regression over sites, as the target of a run."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from fedlangevin.config.settings import (
    NAMED_PRIORS,
    NULL,
    POSITIVE,
    Settings,
    one_of,
    setting,
    values_of,
)
from fedlangevin.data.dataset import unless_small
from fedlangevin.devices import require_float64
from fedlangevin.errors import InputError
from fedlangevin.federation.policy import PolicyError
from fedlangevin.federation.tasks import SUM, Site, as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.potentials.base import Potential
from fedlangevin.records import Tensors
from fedlangevin.regression import influence, scales, summaries
from fedlangevin.regression.agreement import Agreed, agree, agree_on_kinds
from fedlangevin.regression.coordinates import Coordinates
from fedlangevin.regression.design_sums import Opened, no_rows
from fedlangevin.regression.families import FAMILIES
from fedlangevin.regression.formula import columns_of, has_dot
from fedlangevin.regression.potential import RegressionPotential
from fedlangevin.regression.site_checks import check_regression
from fedlangevin.regression.study import Study, count_levels
from fedlangevin.runs.evaluation.base import Evaluator
from fedlangevin.runs.targets import Problem, Target, listed
from fedlangevin.samplers.runtime.plan import Plan

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class RegressionTarget(Target, Settings):
    section = "prior"
    takes_budget = False

    spread: float = setting(
        1.0, POSITIVE, "In a regression, the half-normal scale of each random effect's spread"
    )
    coefficients: Any = setting(
        None,
        NAMED_PRIORS | NULL,
        "In a regression, normal priors by name: `[[treated,0,0.5]]` has a mean and a std",
    )
    std: float | str | None = None
    """The coefficients' prior standard deviation, `rstanarm`, or None for the invariant prior."""
    study: Study
    agreed: Any = None
    block: Any = None
    """This site's rows, once it has `opened` them."""
    population: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        (POSITIVE | one_of("rstanarm") | NULL).check("prior_std", self.std)
        (one_of(*FAMILIES) | NULL).check("family", self.study.family)

    @property
    def is_linear(self) -> bool:
        return True

    def config(self) -> dict[str, dict[str, Any]]:
        model = {"formula": self.study.formula, "family": self.study.family}
        model |= {"weights": self.study.weights} if self.study.weights else {}
        prior = {"std": self.std, "spread": self.spread}
        prior |= {"coefficients": self.coefficients} if self.coefficients else {}
        return {"model": model, "prior": prior}

    @property
    def given_std(self) -> float | None:
        return None if isinstance(self.std, str) else self.std

    def agree(self, clients: Transport, record: dict[str, Any] | None) -> tuple[Any, list[str]]:
        require_float64(clients.site.device, "A regression runs")
        agreed, notes = agree(self.study, clients, (record or {}).get("design"))
        scales.name_priors(agreed.design, {name: prior for name, *prior in self.coefficients or ()})
        # A run goes on under the prior with which it began.
        began_with = record and record.get("design", {}).get("prior", "rstanarm")
        agreed.design.prior = began_with or ("rstanarm" if self.std == "rstanarm" else "invariant")
        return agreed, notes

    def describe(self, clients: Transport) -> tuple[str, int]:
        design, _, survey, _ = agree_on_kinds(self.study, clients)
        (answer,) = clients.collect(count_levels, design)
        rows, complete = np.sum(list(answer["rows"].values()), 0)
        used = [name for name in columns_of(design.formula.expressions) if name in survey.columns]
        kinds = [f"{name} ({'labels' if name in design.labelled else 'numbers'})" for name in used]
        text = f"{complete} of {rows} rows have all of: {', '.join(kinds)}."
        try:
            agree(self.study, clients)
        except PolicyError:
            raise
        except InputError as error:  # Another site may have the level or the class that it lacks.
            text += f"\nThe policy's check of the whole design must wait for the run: {error}"
        return text, int(complete)

    def named_columns(self) -> list[str]:
        named = self.study.without_dot()
        used = {*columns_of(named.expressions), *named.grouping_columns}
        return sorted({*used, self.study.site_column()[0]} - {"site"})

    def summary(self) -> dict[str, str]:
        study, reading = self.study, self.study.reading
        others = ", and all others that the policy allows" * has_dot(study.formula)
        return {
            "Formula": study.formula,
            "Family": study.family or "as the outcome suggests",
            "Columns": ", ".join(self.named_columns()) + others,
            "Results by": f"the table, or the column {study.site_column()[0]!r} if it names sites",
            "Rows and columns": listed({"weights": study.weights, "ignore": study.ignore}) or "all",
            "Read with": listed(values_of(reading)),
        }

    def opened(self, site: Site, agreed: Agreed) -> "RegressionTarget":
        design = agreed.design
        block, population = as_kind(Opened, site.opened or no_rows(design))
        block.matrix[:] -= design.centres
        block.matrix[:] /= design.scales
        block.effects[:] -= design.effect_centres
        block.effects[:] /= design.effect_scales
        return replace(self, agreed=agreed, block=block, population=population)

    def potential(self, site: Site, seed: int, engine: str | None) -> Potential:
        require_float64(site.device, "A regression runs")
        coordinates = Coordinates(self.agreed.design)
        prior = partial(coordinates.prior, std=self.given_std, spread_scale=self.spread)
        return RegressionPotential(coordinates, self.block, self.agreed.sizes, prior, site.device)

    def problem(self, transport: Transport, plan: Plan) -> Problem:
        potential = as_kind(RegressionPotential, transport.site.potential)
        design = self.agreed.design
        log.info(
            "%d rows at %d sites; %d parameters.",
            sum(plan.sizes),
            plan.clients,
            potential.dimension,
        )
        facts = {
            "fingerprints": {"train": self.agreed.fingerprint},
            "dimension": potential.dimension,
            "design": design.to_json(),
            "classes": list(design.classes.values()) or None,
            "site_names": list(design.sites.values()),
            "client_sizes": [unless_small([size]) and size for size in plan.sizes],
            "rows": sum(plan.sizes),
            "characteristics": self.agreed.characteristics,
            "notes": (notes := list[str]()),
        }
        evaluator = RegressionEvaluator(transport, potential.coordinates, self.given_std, notes)
        start = potential.coordinates.start().to(potential.device)
        # With strata, a site's own baseline hazard fits its events exactly.
        check = None if design.formula.strata else check_regression
        return Problem(transport, plan, lambda _: start, evaluator, facts, site_check=check)


@dataclass
class RegressionEvaluator(Evaluator):
    """Records U and a regression's summaries. No rows are held out, so it scores nothing."""

    clients: Transport
    coordinates: Coordinates
    prior_std: float | None
    notes: list[str]

    def add(self, x: Tensor, statistics: Tensor, potential: Tensor | None) -> Tensors:
        if potential is None:
            potential = self.clients.sum(value_of, x[:, None]).flatten().cpu()
        return {"potential": potential}

    def summaries(self, stored: Callable[[str], Tensor]) -> Tensors:
        return summaries.gathered(self.clients, self.coordinates, stored("x").flatten(0, 1))

    def curves(self) -> dict[str, float]:
        return {}

    def results(self, stored: Callable[[str], Tensor]) -> dict[str, float]:
        draws = stored("x").flatten(0, 1)
        rough = summaries.about_quadrature(self.clients, self.coordinates, draws)
        for note in influence.of_the_prior(self.coordinates, draws, self.prior_std) + rough:
            self.notes.append(note)
            log.warning("%s", note)
        return {}

    def save(self) -> tuple[Tensors, Any]:
        return {}, None

    def restore(self, tensors: Tensors, numbers: Any, draws: object) -> None:
        """Do nothing, since this evaluator saves no state."""


@task(SUM, "A regression's loss", when="Each draw")
def value_of(site: Site, x: Tensor) -> Tensor:
    return site.potential.value(x)
