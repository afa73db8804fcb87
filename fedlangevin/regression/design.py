"""What all sites have agreed on, by which each turns its rows into the same columns."""

import itertools
import math
import re
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from fedlangevin.config.settings import Record
from fedlangevin.errors import InputError
from fedlangevin.regression.expressions import Expression
from fedlangevin.regression.formula import Formula, Terms, parse
from fedlangevin.tables.cells import positions_in
from fedlangevin.tables.rows import as_labels
from fedlangevin.tables.sources import SiteRows, site_labels

INTERCEPT, BASELINE, CURVES = "(intercept)", "(baseline)", "(curves)"
ENTRY, VISITS = "(entry)", "(visits)"
_MOST_PEOPLE = 10**7
_CODED = re.compile(r"f(\d+)(?:\[(?:T\.)?(\d+)\])?")
"""A factor and its level, in the name that formulaic gives a column."""


@dataclass
class Design(Record):
    """The agreed recipe for turning rows into columns, as plain data that a run folder stores."""

    text: str
    site: str
    """The name under which a formula knows a row's site."""
    reading: dict[str, Any]
    labelled: list[str] = field(default_factory=list)
    """The columns that hold labels, not numbers."""
    moments: dict[str, list[float]] = field(default_factory=dict)
    levels: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each factor, its labels and how they are written, the baseline first."""
    sites: dict[str, str] = field(default_factory=dict)
    family: str = ""
    classes: dict[str, str] = field(default_factory=dict)
    features: list[str] = field(default_factory=list)
    centres: list[float] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    outcome_centre: float = 0.0
    outcome_scale: float = 1.0
    prior: str = "rstanarm"
    """Which default prior it has. A stored design that does not say has rstanarm's."""
    contrasts: list[list[float]] = field(default_factory=list)
    """The matrix from coefficients to the invariant prior's z-scores, as (row, column, value)."""
    prior_means: list[float] = field(default_factory=list)
    """The means that are subtracted after `contrasts` is applied, to give the z-scores."""
    named_priors: dict[str, list[float]] = field(default_factory=dict)
    """The mean and the standard deviation that the user has given a coefficient."""
    weights: str | None = None
    """The column that says how many people each row stands for."""
    knots: dict[str, list[float]] = field(default_factory=dict)
    """The knots of each spline, `poly` or `cut` by its text, and of `BASELINE` and `CURVES`.

    `VISITS` has the starts of those intervals of `CURVES` that enclose one time of many events.
    """
    ranges: dict[str, list[float]] = field(default_factory=dict)
    """For each spline, `poly` or `cut`, the range that holds nearly all of its argument."""
    made_of: list[list[int]] = field(default_factory=list)
    """For each feature, the indices of its factors in `formula.factors`."""
    effects: list[list[str]] = field(default_factory=list)
    """The columns of each `(terms|group)`."""
    effect_centres: list[float] = field(default_factory=list)
    effect_scales: list[float] = field(default_factory=list)
    typical: dict[str, float | str] = field(default_factory=dict)
    """Each predictor's mean or baseline."""
    pairs: dict[str, list[float]] = field(default_factory=dict)
    """The values of each numeric column that has two."""

    @cached_property
    def formula(self) -> Formula:
        return parse(self.text, self.weights)

    @property
    def strata(self) -> list[Expression]:
        """The strata inside a site: all but that of the site column itself."""
        return [stratum for stratum in self.formula.strata if stratum.column != self.site]

    @property
    def has_site_effects(self) -> bool:
        return self.formula.groupings[:1] == [(self.site,)]

    @property
    def terms(self) -> list[str]:
        """The term that each feature belongs to, named without any level."""
        labels = [factor.label for factor in self.formula.factors]
        return [":".join(labels[index] for index in term) or INTERCEPT for term in self.made_of]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    def column(self, cases: SiteRows, name: str) -> np.ndarray:
        if cases.changed and name in cases.changed:
            return cases.changed[name]
        if name == self.site:
            return cases.sites
        read = cases.rows.labels if name in self.labelled else cases.rows.numbers
        return read(name)[cases.positions]

    def column_values(self, factor: Expression) -> list[str]:
        """Return a factor's levels as a table writes them, even if the formula renames them."""
        levels = self.levels.get(factor.text, {})
        return list(levels if factor.declared.names else levels.values())

    def group_labels(self, cases: SiteRows, name: str) -> np.ndarray:
        """Return each row's label in a grouping column. Labels of groups never leave the site."""
        return cases.sites if name == self.site else site_labels(cases.rows, name)[cases.positions]

    def frequencies(self, cases: SiteRows) -> np.ndarray:
        """Return how many people each row stands for: its weight, or 1."""
        if (weights := self.formula.weights) is None:
            return np.ones(len(cases.positions), int)
        counts = self.values(cases, weights)
        if counts.dtype == object or (is_bad := (counts < 0) | (counts != counts.round())).any():
            row = 0 if counts.dtype == object else int(is_bad.argmax())
            cause = "weights are frequencies, so give a whole number from 0 up."
            raise cases.rows.error(cases.positions[row], weights.text, cause)
        if counts.sum() > _MOST_PEOPLE:
            raise InputError(
                f"The weights add up to more than {_MOST_PEOPLE:,}. Give counts as the outcome "
                "instead, as in cbind(successes, failures)."
            )
        return counts.astype(int)

    def repeated(self, cases: SiteRows) -> SiteRows:
        """Return the cases with each row repeated as often as its weight says."""
        if self.weights is None:
            return cases
        return cases.where(np.repeat(np.arange(len(cases.positions)), self.frequencies(cases)))

    def keeps_case(self, expression: Expression) -> bool:
        return bool(expression.columns & set(self.reading.get("keeps_case", ())))

    def is_complete(self, cases: SiteRows, columns: list[str]) -> np.ndarray:
        present = np.ones(len(cases.positions), bool)
        for values in (self.column(cases, name) for name in columns):
            present &= values != "" if values.dtype == object else ~np.isnan(values)
        return present

    def values(self, cases: SiteRows, expression: Expression, part: Any = None) -> np.ndarray:
        """Evaluate an expression, or a `part` of it, on the rows: floats, or labels as objects."""
        read, keeps_case = partial(self.column, cases), self.keeps_case(expression)
        values = expression.values(read, self.moments, part, keeps_case)
        values = np.broadcast_to(values, cases.positions.shape)
        if values.dtype.kind != "f":
            return values.astype(object)
        if not (is_finite := np.isfinite(values)).all():
            cause = f"this is {values[~is_finite][0]}. Correct the row, or the formula."
            raise cases.rows.error(cases.positions[~is_finite][0], expression.text, cause)
        if expression.basis and expression.is_cut and part is None:
            labels = expression.basis.interval_of(values, self.knots[expression.text])
            if (is_outside := labels == "").any():
                cause = "this is outside the breaks. Let them begin at -Inf and end at Inf."
                raise cases.rows.error(cases.positions[is_outside][0], expression.text, cause)
            return labels
        return as_labels(values) if expression.is_factor and part is None else values

    def codes(self, cases: SiteRows, expression: Expression, levels: dict[str, str]) -> np.ndarray:
        """Return each row's index in `levels`. Refuse a label that is not among them."""
        values = self.values(cases, expression)
        labels = values if values.dtype == object else as_labels(values)
        codes = positions_in(list(levels), labels)
        if (unseen := codes < 0).any():
            known = ", ".join(list(levels.values())[:20])
            cause = f"{labels[unseen][0]!r} is none of the levels that were fitted: {known}."
            raise cases.rows.error(cases.positions[unseen][0], expression.label, cause)
        return codes

    def offsets(self, cases: SiteRows) -> np.ndarray:
        parts = (self.values(cases, offset) for offset in self.formula.offsets)
        return sum(parts, np.zeros(len(cases.positions)))

    def stratum_of(self, cases: SiteRows) -> np.ndarray:
        """Return each row's stratum, as an index among all combinations of the `strata`."""
        places = np.zeros(len(cases.positions), int)
        for stratum in self.strata:
            levels = self.levels[stratum.text]
            places = places * len(levels) + self.codes(cases, stratum, levels)
        return places

    def standardised(self, cases: SiteRows) -> tuple[np.ndarray, np.ndarray]:
        """Return the standardised columns of the fixed effects, and those of the random effects."""
        fixed = (self.matrix(cases)[1] - self.centres) / self.scales
        random = self.effect_matrix(cases)[1] - (self.effect_centres or 0)
        return fixed, random / (self.effect_scales or 1)

    def effect_matrix(self, cases: SiteRows) -> tuple[list[list[str]], np.ndarray, list[list[int]]]:
        """Return the same as `matrix` for the random effects, with names listed by term."""
        parts = [self.matrix(cases, effects.terms) for effects in self.formula.effects]
        columns = np.hstack([np.zeros((len(cases.positions), 0)), *(part[1] for part in parts)])
        return [part[0] for part in parts], columns, [term for part in parts for term in part[2]]

    def matrix(
        self, cases: SiteRows, terms: Terms | None = None
    ) -> tuple[list[str], np.ndarray, list[list[int]]]:
        """Return the columns' names, their values in the user's units, and the factors of each.

        formulaic codes the factors and multiplies the interactions. It sees a spline as a column
        of ones, which is then multiplied by each of the spline's own.
        """
        import formulaic

        factors, terms = self.formula.factors, self.formula.terms if terms is None else terms
        if terms == [[]]:
            return [INTERCEPT], np.ones((len(cases.positions), 1)), [[]]
        if not terms:
            raise InputError("The formula has no term: add one, or keep the intercept.")
        columns: dict[str, Any] = {}
        splines = {}
        for index, factor in enumerate(factors):
            if (levels := self.levels.get(factor.text)) is not None:
                codes = self.codes(cases, factor, levels)
                columns[f"f{index}"] = pd.Categorical.from_codes(codes, range(len(levels)))
            elif factor.basis is not None:
                knots = self.knots[factor.text]
                splines[index] = factor.basis.columns(self.values(cases, factor), knots)
                columns[f"f{index}"] = np.ones(len(cases.positions))
            else:
                columns[f"f{index}"] = self.values(cases, factor)
        keys = {factor.text: f"f{index}" for index, factor in enumerate(factors)}
        text = " + ".join(["0", *(":".join(keys[f.text] for f in term) or "1" for term in terms)])
        built = formulaic.model_matrix(text, pd.DataFrame(columns), context={})

        def choices(index: int, level: str) -> list[tuple[str, Any]]:
            label = factors[index].label
            if index in splines:
                return [(f"{label}[{k}]", column) for k, column in enumerate(splines[index].T, 1)]
            written = level and list(self.levels[factors[index].text].values())[int(level)]
            return [(f"{label}[{written}]" if level else label, 1)]

        features, values, made_of = [], [], []
        for key, column in zip(built.columns, built.to_numpy(float).T, strict=True):
            parts = [(int(i), level) for i, level in re.findall(_CODED, key)]
            for chosen in itertools.product(*itertools.starmap(choices, parts)):
                features.append(":".join(name for name, _ in chosen) or INTERCEPT)
                values.append(column * math.prod(spline for _, spline in chosen))
                made_of.append([index for index, _ in parts])
        return features, np.array(values).reshape(len(values), len(built)).T, made_of
