"""What the commands show of a regression's run folder."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedlangevin.data.encoding import Encoding
from fedlangevin.errors import InputError
from fedlangevin.regression.design import Design
from fedlangevin.regression.fitted import Fitted
from fedlangevin.regression.printing import regression_facts
from fedlangevin.regression.result import Regression
from fedlangevin.report.tables import intervals
from fedlangevin.runs.reading.reader import RunReader, TableMakers
from fedlangevin.runs.reading.stored import StoredPosterior

_MOST_CURVES, _POINTS_A_CURVE = 6, 60


class StoredRegression(StoredPosterior):
    """A regression's draws. It has a design where a network has an encoding and a module."""

    @property
    def encoding(self) -> Encoding:
        raise InputError("A regression has no such scores or weights: use predict or coefficients.")


class RegressionReader(RunReader):
    stored_form = StoredRegression
    captions: ClassVar[dict[str, str]] = RunReader.captions | {
        "new_site": "What to expect at a new site:",
        "hazard_check": "The check of proportional hazards, where a small p speaks against them:",
    }

    def result(self) -> Regression:
        return Regression(self.stored)

    def model_facts(self) -> dict[str, str]:
        return regression_facts(self.stored.record)

    def table_makers(self) -> TableMakers:
        fit, fitted = self.result(), Fitted(self.stored)
        return {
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

    def predict_file(self, path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
        parts = self.result().uncertainty(path)
        return parts, {"index": range(len(next(iter(parts.values()))))}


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
