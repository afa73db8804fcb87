"""A regression's run folder, opened."""

import logging
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.regression import hazards, margins
from fedlangevin.regression.design import CURVES, INTERCEPT
from fedlangevin.regression.fitted import Fitted
from fedlangevin.regression.formula import columns_of
from fedlangevin.regression.printing import regression_facts
from fedlangevin.report.tables import Table, intervals, summarised, with_ratios
from fedlangevin.runs.evaluation import diagnostics
from fedlangevin.runs.reading import printing
from fedlangevin.runs.reading.run import Run

log = logging.getLogger(__name__)


class Regression(Run):
    """The posterior of a formula, as `regress` returns it, in the tables' own units.

    Printing it shows the model, its priors, its coefficients and what to know before reading them.

    Example:
        fit = regress("disease ~ age + sex", "hospitals/*.csv")
        fit.coefficients(level=0.9)
    """

    def _printout(self) -> printing.Printout:
        record = self._stored.record
        facts = regression_facts(record) | printing.run_facts(record, self.metrics)
        table = self.coefficients() if self.status == "finished" else None
        return printing.Printout(facts, printing.INTERVALS, table, self._warnings())

    @property
    def notes(self) -> list[str]:
        """What to know before reading the coefficients, such as collinearity or separation."""
        return self._stored.record["notes"]

    def samples(self) -> Tensor:
        """Return the draws, `[chains, draws, d]`, in the order of `coefficients`."""
        return self._fitted.coordinates.in_original_units(self._stored.read("x"))

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise each parameter.

        Args:
            level: The probability that an interval from `low` to `high` holds.

        Returns:
            A row for each term, with `p_positive`, the probability that it is above 0. Then come
            the family's `sigma`, `size` or thresholds, and the random effects' `sd` and `cor`.
        """
        coordinates, design = self._fitted.coordinates, self._fitted.design
        classes = [] if coordinates.first_shown else list(design.classes.values())
        outputs = classes[1:] or [design.formula.response.label]
        labels = [
            (out, name, np.nan if name == INTERCEPT else 1.0)
            for out in outputs
            for name in design.features[coordinates.first_shown :]
        ]
        count, draws = len(labels), self.samples()
        labels += [(outputs[0], name, np.nan) for name in coordinates.others(coordinates.start())]
        table = summarised(
            draws, labels, level, diagnostics.each_of, coordinates.family.ratio, count
        )
        shares = pd.Series((draws > 0).double().mean((0, 1)).numpy())
        return table.assign(p_positive=shares.where(table.index < count))

    def site_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise how far each site's intercept and slopes are from the coefficients.

        Args:
            level: The probability that an interval from `low` to `high` holds.

        Returns:
            A row for each site. With slopes, there is one for each site and `effect`, and `total`
            has the coefficient added.
        """
        fitted, sites = self._fitted, self._stored.record["site_names"]
        names, predictor = fitted.site_effect_names, fitted.predictor
        if predictor.effects is None:
            raise InputError("Secure aggregation hides each site's own effects: run without it.")
        deviations = fitted.deviations(predictor.effects).permute(1, 2, 0)
        table = intervals(deviations.flatten(1), level).drop(columns="p_positive")
        table.insert(0, "site", sites * len(names))
        if names == [INTERCEPT]:
            return table
        table.insert(1, "effect", np.repeat(names, len(sites)))
        totals = intervals(
            (deviations + fitted.fixed_parts(predictor.x)[..., None]).flatten(1), level
        )
        return table.assign(
            total=totals["mean"], total_low=totals["low"], total_high=totals["high"]
        )

    def new_site(self, level: float = 0.95) -> pd.DataFrame:
        """Predict each coefficient that varies between sites, at a site that took no part.

        Args:
            level: The probability that an interval from `low` to `high` holds.

        Returns:
            A row for each `effect`.
        """
        table = intervals(self._fitted.at_a_new_site(), level)
        table.insert(0, "effect", self._fitted.site_effect_names)
        return with_ratios(table, self._fitted.coordinates.family.ratio)

    def contrast(self, one: Any, other: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Compare two kinds of row on the scale of the coefficients, without random effects.

        Args:
            one: Values by column, as a dict or a DataFrame. A column that is left out is at its
                mean or its baseline.
            other: What is subtracted: one row, or as many as `one` has.
            level: The probability that an interval from `low` to `high` holds.

        Returns:
            A row for each row of `one`, and for several classes for each but the first.

        Example:
            fit.contrast({"arm": "drug", "age": [50, 70]}, {"arm": "placebo", "age": [50, 70]})
        """
        fitted, design = self._fitted, self._fitted.design
        tables, sides = [fitted.filled(side) for side in (one, other)], []
        if len(tables[1]) not in (1, len(tables[0])):
            raise InputError("Give `other` one row, or as many as `one` has.")
        for cases in map(fitted.complete_cases, tables):
            matrix, offsets = map(
                torch.from_numpy, (design.standardised(cases)[0], design.offsets(cases))
            )
            sides.append(fitted.coordinates.predictor(matrix, offsets, fitted.draws))
        table = intervals((sides[0] - sides[1]).transpose(0, 1).flatten(1), level)
        if (outputs := fitted.coordinates.outputs) > 1:
            table.insert(0, "output", list(design.classes.values())[1:] * len(tables[0]))
        return _beside(tables[0], outputs, with_ratios(table, fitted.coordinates.family.ratio))

    def marginal_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Average each column's effect on the outcome over all rows, such as a risk difference.

        Args:
            level: The probability that an interval from `low` to `high` holds.

        Returns:
            A row for each level against its baseline, and for each number's slope; with several
            classes, for each of them. `ratio` divides the two averages, as a risk ratio does.
        """
        design = self._fitted.design
        if (means := self._fitted.summaries.get("margins")) is None:
            raise InputError(
                "This run has no marginal effects. They need an outcome other than survival, and "
                f"from 1 to {margins.MOST_CHANGES} levels or slopes. Use contrast() instead."
            )
        outputs = list(design.classes.values()) or [design.formula.response.label]
        first = int(len(outputs) == 2)
        before, after = means[..., first:].permute(1, 2, 0, 3).flatten(2)
        labels = [
            (c.name, c.label, out) for c in margins.changes(design) for out in outputs[first:]
        ]
        table = Table(labels, columns=["feature", "change", "output"])
        table = table.join(intervals(after - before, level))
        if self._fitted.coordinates.family.is_measurement:
            return table
        ratios = intervals((after / before).where(before > 0, torch.nan), level)
        return table.assign(
            ratio=ratios["mean"], ratio_low=ratios["low"], ratio_high=ratios["high"]
        )

    def survival(self, inputs: Any = None, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate survival curves, with their bands.

        Args:
            inputs: As for `contrast`, with a curve for each row. Without a known site, it is for
                the sites together, or for a new one.
            times: By default, those on which the sites agreed. Past the follow-up, it gives NaN.
                With late entry, a curve is for those who have survived until the first entries.
            level: The probability that a band from `low` to `high` holds, at each time.

        Returns:
            A row for each row of `inputs` and each `time`, with its `survival`.

        Example:
            fit.survival({"treated": [0, 1]}, times=[12, 24])
        """
        fitted, design = self._fitted, self._fitted.design
        if not design.formula.times or (
            design.formula.strata and "baselines" not in fitted.summaries
        ):
            raise InputError(
                f"Curves need a Surv() outcome, and at most {hazards.MOST_STRATA} strata a site."
            )
        times = np.atleast_1d(
            pd.to_numeric(design.knots[CURVES] if times is None else times, "coerce")
        )
        if not (times >= 0).all():
            raise InputError("Give the times as numbers from 0 up.")
        hazards.warn_of_curves(design)
        rows, summaries = fitted.filled(inputs), fitted.summaries if design.formula.strata else {}
        curves = fitted.predictor.survival(fitted.complete_cases(rows), 1.0 * times, summaries)
        table = intervals(curves.flatten(0, 1).T, level)[["mean", "low", "high"]]
        table.insert(0, "time", np.tile(times, len(rows)))
        return _beside(rows, len(times), table.rename(columns={"mean": "survival"}))

    def hazard_check(self) -> pd.DataFrame:
        """Test whether each term's hazard ratio is constant in time, as R's `cox.zph` does.

        Returns:
            A row for each term, and one for all. A small `p` speaks against proportional hazards.
        """
        from scipy.stats import chi2

        if (trends := self._fitted.summaries.get("trends")) is None:
            raise InputError("Only a Surv() outcome has hazards to check.")
        tests = hazards.proportionality_tests(self._fitted.design, trends)
        rows = [(term, square, df, chi2.sf(square, df)) for term, (square, df) in tests.items()]
        return Table(rows, columns=["term", "chi_square", "df", "p"])

    def characteristics(self) -> pd.DataFrame:
        """Describe the formula's variables, as the first table of a clinical paper does.

        Returns:
            Text, with a column for each site and one for all. A count below 5 is not shown.
        """
        if "characteristics" not in self._stored.record:
            raise InputError("This run did not store its sites' characteristics: fit it again.")
        return Table(self._stored.record["characteristics"]).rename_axis("variable")

    def predict(self, inputs: Any) -> Tensor:
        """Average the draws' predictions.

        Args:
            inputs: A DataFrame, a dict of columns or a file. A row of a known site has that site's
                effects. With another site, or with no column for it, they are new draws.

        Returns:
            Each class's probability, or one column of means; for survival, the hazard ratio against
            a row at the columns' means. A row that lacks a value gives NaN.
        """
        parts = self.uncertainty(inputs)
        return parts["probabilities" if "probabilities" in parts else "mean"]

    def uncertainty(self, inputs: Any) -> dict[str, Tensor]:
        """Predict, and say how unsure each prediction is.

        Args:
            inputs: As for `predict`.

        Returns:
            By row: `probabilities`, `entropy` and `mutual_information`; or `mean`,
            `epistemic_std` (between draws) and `std` (with the outcome's own spread).
        """
        design, cases = self._fitted.design, self._fitted.cases(inputs)
        needed = columns_of(design.formula.predictors)
        is_complete = design.is_complete(cases, needed)
        if not is_complete.any():
            raise InputError(f"No row has all of {', '.join(needed)}: fill them in.")
        if not is_complete.all():
            log.warning("%d row(s) lack a value, and are predicted as NaN.", (~is_complete).sum())
        found = {}
        for name, values in self._fitted.predictor.summaries(cases.where(is_complete)).items():
            found[name] = values.new_full((len(is_complete), *values.shape[1:]), torch.nan)
            found[name][is_complete] = values
        return found

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ 0.x or 1.x, with a variable for each row of `coefficients`."""
        table = self.coefficients()
        has_several = table["output"].nunique() > 1
        names = table["output"] + ": " + table["feature"] if has_several else table["feature"]
        draws = self.samples().permute(2, 0, 1).numpy()
        # A DataTree takes a slash for a path.
        return diagnostics.to_arviz(dict(zip(names.str.replace("/", "∕"), draws, strict=True)))

    @cached_property
    def _fitted(self) -> Fitted:
        return Fitted(self._stored)


def _beside(rows: pd.DataFrame, each: int, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with `rows` as its first columns, each row repeated `each` times."""
    repeated = rows.iloc[np.arange(len(rows)).repeat(each)].reset_index(drop=True)
    repeated = repeated.rename(columns={name: f"{name}_given" for name in table.columns})
    return Table(repeated).join(table)
