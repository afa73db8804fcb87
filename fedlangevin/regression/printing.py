"""What is printed of a regression above its tables: the formula, the priors and the data."""

from typing import Any

from fedlangevin.regression.design import Design
from fedlangevin.regression.effects import Covariance
from fedlangevin.regression.families import family_of
from fedlangevin.regression.scales import USUAL_STD

_MOST_LISTED_SITES = 8


def regression_facts(record: dict[str, Any]) -> dict[str, str]:
    design, sites = Design(**record["design"]), record["site_names"]
    family, sizes = family_of(design), record["client_sizes"]
    rows = record.get("rows") or sum(filter(None, sizes))
    listed = f": {', '.join(sites)}" if len(sites) <= _MOST_LISTED_SITES else ""
    outcome = {design.formula.response.label: design.classes} if family.shows_intercept else {}
    baselines = outcome | {
        factor.label: design.levels.get(factor.text, {}) for factor in design.formula.factors
    }
    facts = {
        "Formula": design.text,
        "Family": f"{family.name}, with the {family.link} link",
        "Priors": _priors(design, record["config"]["prior"]),
        "Baselines": ", ".join(
            f"{k} = {next(iter(v.values()))}" for k, v in baselines.items() if v
        ),
        "Order": " < ".join(design.classes.values()) * (design.family == "ordinal"),
        "Event": _event(design),
        "Knots": "; ".join(
            f"{factor.label} at {', '.join(f'{knot:g}' for knot in design.knots[factor.text])}"
            for factor in design.formula.factors
            if factor.basis and factor.basis.kind in ("ns", "bs")
        ),
        "Data": f"{rows:,} rows at {len(sites)} site(s){listed}",
    }
    return {name: fact for name, fact in facts.items() if fact}


def _event(design: Design) -> str:
    if not design.formula.times:
        return ""
    event, label = design.formula.response, list(design.classes.values())[1]
    baseline = (
        "one for each stratum" if design.formula.strata else "smooth, and shared by all sites"
    )
    return f"{event.label}{f' = {label}' * bool(event.column)}; the baseline hazard is {baseline}"


def _priors(design: Design, prior: dict[str, Any]) -> str:
    family, std = family_of(design), prior.get("std")
    is_given = isinstance(std, int | float)
    if is_given:
        parts = [f"N(0, {std:g}²) on each coefficient"]
    else:
        unit = " outcome sd" if family.is_measurement else ""
        source = "rstanarm's" if design.prior == "rstanarm" else "weakly informative"
        parts = [f"{source}, N(0, ({USUAL_STD}{unit})²) on each standardised effect"]
    parts += [f"N({m:g}, {s:g}²) on {name}" for name, (m, s) in design.named_priors.items()]
    parts.append(family.extras_law(is_given or design.prior == "rstanarm"))
    if (covariance := Covariance(design)).count:
        scale = prior.get("spread", 1) * (1 if is_given else design.outcome_scale)
        is_plain = covariance.count == 1 and design.has_site_effects
        spreads = f"sd({design.site})" if is_plain else "each standardised random effect's sd"
        parts.append(f"half-normal of scale {scale:.3g} on {spreads}")
        parts.append("uniform on their correlations" * bool(covariance.pairs))
    return "; ".join(filter(None, parts))
