"""Average marginal effects: the mean prediction over all rows, with one column changed."""

from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.federation.tasks import SUM, Site, as_kind, task
from fedlangevin.randomness import generator
from fedlangevin.regression.coordinates import Coordinates
from fedlangevin.regression.design import Design
from fedlangevin.regression.formula import columns_of
from fedlangevin.regression.integration import normal_rule
from fedlangevin.regression.potential import RegressionPotential
from fedlangevin.tables.disclosure import check_column
from fedlangevin.tables.sources import SiteRows

MOST_CHANGES = 60
_ROWS_IN_ALL, _ROWS_A_SITE = 30_000, 500
_CHUNK_ROWS, _NODES = 256, 7


class Change(NamedTuple):
    """A change of one column from `before` to `after`. Without them, it means the slope."""

    column: str
    name: str
    """The column as the formula writes it."""
    label: str = "slope"
    before: Any = None
    after: Any = None


class Population(NamedTuple):
    """The predictors of this process's rows. Those of a large site are a random sample."""

    cases: SiteRows
    weights: np.ndarray
    people: np.ndarray


def changes(design: Design) -> list[Change]:
    """Return the changes whose average effects are reported.

    A factor goes from its baseline to each other level, a two-valued column from its lower value to
    its higher, and a smooth column gets its slope.
    """
    found, factors = [], design.formula.factors
    for column in (name for name in columns_of(factors) if name != design.site):
        using = [factor for factor in factors if column in factor.columns]
        listed = [design.levels[f.text] for f in using if f.column and f.text in design.levels]
        name = next((f.argument for f in using if canonical(f.argument) == column), column)
        if listed:
            read: Any = str if column in design.labelled else float
            (first, baseline), *others = listed[0].items()
            found += [
                Change(column, name, f"{b} − {baseline}", read(first), read(a)) for a, b in others
            ]
        elif column in design.pairs and column not in design.labelled:
            low, high = design.pairs[column]
            found.append(Change(column, name, f"{high:g} − {low:g}", low, high))
        elif all(factor.is_smooth for factor in using):
            found.append(Change(column, name))
    return [] if design.formula.times or len(found) > MOST_CHANGES else found


def population(design: Design, tables: list[SiteRows]) -> Population:
    """Return the rows to average over, with weights that make up for sampling large sites."""
    sites = np.concatenate([cases.sites for cases in tables])
    most, chosen, weights = max(_ROWS_A_SITE, _ROWS_IN_ALL // len(design.sites)), [], []
    for name, rows in pd.Series(sites).groupby(sites, sort=False).indices.items():
        chosen.append(generator(0, f"margins of {name}").permutation(rows)[:most])
        weights.append(np.full(len(chosen[-1]), len(rows) / len(chosen[-1])))
    rows = np.concatenate(chosen)
    columns = {
        name: np.concatenate([design.column(cases, name) for cases in tables])[rows]
        for name in columns_of(design.formula.predictors)
    }
    cases = SiteRows(tables[0].rows, np.zeros(len(rows), int), sites[rows], columns)
    people = np.concatenate([cases.people for cases in tables])[rows]
    return Population(cases, np.concatenate(weights), people)


class _HasPopulation(Protocol):
    population: Population


@task(
    SUM, "Its rows' summed predictions, with one column changed", when="At the end", may_be_nan=True
)
def marginal_sums(site: Site, x: Tensor) -> Tensor:
    """Return the rows' summed predictions before and after each change, or 0 and the slope.

    The shape is `[1, 1, changes, 2, draws, outputs]`.
    """
    coordinates = as_kind(RegressionPotential, site.potential).coordinates
    cases, weights, people = cast(_HasPopulation, site.target).population
    columns = cases.changed or {}
    design, x, sums, known = coordinates.design, x.cpu(), [], dict[Any, Any]()

    def at(column: str, values: Any) -> tuple[np.ndarray, Tensor]:
        values = np.full(len(weights), values, object) if isinstance(values, str) else values
        changed = columns | {column: np.broadcast_to(values, weights.shape)}
        return _summed(coordinates, cases._replace(changed=changed), weights, x)

    for column, _, _, before, after in changes(design):
        values = columns[column]
        try:
            if before is None:
                step = 1e-6 * (np.abs(values).mean() or 1)
                key, before, after = None, values, values + step
            else:
                key, step = (column, before), None
            known[key] = known.get(key) or at(column, before)
            (matrix, first), (other, second) = known[key], at(column, after)
            if site.policy is not None:
                for difference in (other - matrix).T:
                    # A column that the change moves evenly differs between rows only by rounding.
                    if np.ptp(difference) > 1e-6 * np.abs(difference).max():
                        check_column(site.policy, column, difference, people)
            pair = [first, second] if step is None else [0 * first, (second - first) / step]
            sums.append(torch.stack(pair))
        except InputError:  # The change leaves a term's domain, or would single out a few rows.
            sums.append(x.new_full((2, len(x), max(1, len(design.classes))), torch.nan))
    return torch.stack(sums)[None, None]


def _summed(
    coordinates: Coordinates, cases: SiteRows, weights: np.ndarray, x: Tensor
) -> tuple[np.ndarray, Tensor]:
    """Return the rows' columns, and the sum of their predictions averaged over random effects."""
    design, family, extras = coordinates.design, coordinates.family, coordinates.extras(x)
    columns = (*design.standardised(cases), design.offsets(cases), weights)
    total = x.new_zeros(len(x), max(1, len(design.classes)))
    root = (
        coordinates.root(x) if coordinates.covariance.count and not family.is_measurement else None
    )
    chunks = (torch.from_numpy(column).split(_CHUNK_ROWS) for column in columns)
    for matrix, effects, offsets, counts in zip(*chunks, strict=True):
        eta = coordinates.predictor(matrix, offsets, x)
        spread = None if root is None else (effects @ root).square().sum(2).sqrt().T
        for node, weight in normal_rule(1 if spread is None else _NODES):
            means = family.mean(eta if spread is None else eta + node * spread, extras)
            total += weight * (counts @ means.flatten(1)).view(len(x), -1)[:, -total.shape[1] :]
    return np.column_stack(columns[:3]), total
