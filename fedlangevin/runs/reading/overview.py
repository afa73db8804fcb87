"""The tables that a run's summary writes, and that a report draws."""

from contextlib import suppress

import numpy as np
import pandas as pd
import torch

from fedlangevin.errors import InputError
from fedlangevin.models.specification import LINEAR
from fedlangevin.regression.design import Design
from fedlangevin.regression.fitted import Fitted
from fedlangevin.regression.result import Regression
from fedlangevin.report.tables import intervals
from fedlangevin.runs.reading.run import Run
from fedlangevin.runs.reading.stored import StoredPosterior
from fedlangevin.runs.storage.folder import RunFolder

_MOST_CURVES, _POINTS_A_CURVE = 6, 60


def tables_of(folder: RunFolder) -> dict[str, pd.DataFrame]:
    """Return the tables that apply to this run, by name."""
    stored, tables = StoredPosterior(folder, device="cpu"), {}
    if scores := stored.record.get("client_scores"):
        tables["clients"] = pd.DataFrame([{"client": name} | own for name, own in scores.items()])
    if "design" in stored.record:
        fit, fitted = Regression(stored), Fitted(stored)
        makers = {
            "coefficients": fit.coefficients,
            "site_checks": fit.site_checks,
            "site_effects": fit.site_effects,
            "new_site": fit.new_site,
            "marginal_effects": fit.marginal_effects,
            "hazard_check": fit.hazard_check,
            "characteristics": lambda: fit.characteristics().reset_index(),
            "survival": lambda: _survival(fit, fitted.design),
            "splines": lambda: _splines(fitted),
        }
    elif stored.record["config"]["model"].get("_target_") in LINEAR:
        makers = {"coefficients": (run := Run(stored)).coefficients, "site_checks": run.site_checks}
    else:
        return tables
    tables["coefficients"] = makers.pop("coefficients")()
    for name, make in makers.items():
        with suppress(InputError):  # A table that does not apply to this run raises it.
            tables[name] = make()
    return {name: table for name, table in tables.items() if len(table)}


def _survival(fit: Regression, design: Design) -> pd.DataFrame:
    """Tabulate survival for each value of the first factor that has only a few values.

    The other columns are at typical values.
    """
    for factor in (*design.formula.factors, *design.strata):
        levels = design.column_values(factor)
        values = levels or [f"{value:g}" for value in design.pairs.get(factor.column or "", ())]
        if factor.column and 1 < len(values) <= _MOST_CURVES:
            table = fit.survival({factor.column: values})
            names = np.repeat([f"{factor.column} = {v}" for v in values], len(table) // len(values))
            return table.assign(curve=names).dropna()
    return fit.survival().assign(curve="a typical row").dropna()


def _splines(fitted: Fitted) -> pd.DataFrame:
    """Tabulate each spline's effect along its argument, relative to that at the argument's mean."""
    design, parts = fitted.design, [pd.DataFrame()]
    coefficients = fitted.coordinates.coefficients_of(
        fitted.draws[:: len(fitted.draws) // 2000 + 1]
    )
    for index, factor in enumerate(design.formula.factors):
        places = [place for place, term in enumerate(design.made_of) if term == [index]]
        if factor.basis and not factor.is_cut and places and fitted.coordinates.outputs == 1:
            low, high = design.ranges[factor.text]
            values = np.linspace(low, high, _POINTS_A_CURVE)
            mean = design.moments[factor.key(factor.fitted[0])][0]
            columns = factor.basis.columns(np.r_[mean, values], design.knots[factor.text])
            effects = coefficients[:, places] @ torch.from_numpy(columns[1:] - columns[0]).T
            parts.append(intervals(effects, 0.95).assign(term=factor.argument, value=values))
    return pd.concat(parts)
