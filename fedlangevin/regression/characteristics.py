"""The table with which a clinical paper opens: each variable of the formula, site by site."""

from typing import Any

import numpy as np
import pandas as pd

from fedlangevin.data.dataset import LEAST_COUNT
from fedlangevin.federation.sums import Added, Moments, merged, total
from fedlangevin.regression.design import Design
from fedlangevin.regression.expressions import Expression
from fedlangevin.tables.sources import SiteRows

ALL = "all sites"
_FEW = f"<{LEAST_COUNT}"


def _variables(design: Design) -> list[tuple[Expression, dict[str, str]]]:
    """Return the table's variables, each with its levels if it has any."""
    formula = design.formula
    others = [*formula.outcomes[1:], *formula.factors, *design.strata]
    return [(formula.response, design.classes)] + [
        (variable, design.levels.get(variable.text, {}))
        for variable in others
        if variable.column != design.site
    ]


def sums(design: Design, tables: list[SiteRows], by_site: bool) -> dict[str, list[Any]]:
    """Return each variable's level counts or moments, under `ALL` and, if asked, for each site."""
    sites = np.concatenate([cases.sites for cases in tables])
    groups = pd.Series(sites).groupby(sites, sort=False).indices if by_site else {}
    groups = {design.sites[label]: rows for label, rows in groups.items()} | {ALL: slice(None)}
    answer: dict[str, list[Any]] = {name: [] for name in groups}
    for variable, levels in _variables(design):
        each = [
            design.codes(t, variable, levels) if levels else design.values(t, variable)
            for t in tables
        ]
        values = np.concatenate(each)
        for name, rows in groups.items():
            if levels:
                answer[name].append(Added(np.bincount(values[rows], minlength=len(levels))))
            else:
                answer[name].append(Moments.of(values[rows, None]))
    return answer


def table(design: Design, answers: list[dict[str, list[Any]]]) -> dict[str, dict[str, str]]:
    """Return the table as text, by site and then by row. Counts below `LEAST_COUNT` are hidden."""
    found = {}
    for name in [*design.sites.values(), ALL]:
        if parts := [answer[name] for answer in answers if name in answer]:
            found[name] = _column(design, list(zip(*parts, strict=True)))
    return found


def _column(design: Design, by_variable: list[tuple[Any, ...]]) -> dict[str, str]:
    """Return one column of the table, for one site or for all, as text by row."""
    cells: dict[str, str] = {}
    for (variable, levels), parts in zip(_variables(design), by_variable, strict=True):
        label = variable.argument if variable.basis and not levels else variable.label
        if levels:
            counts, names = total(parts), [f"{label}: {name}, n (%)" for name in levels.values()]
            cells |= dict(zip(names, _shares(counts), strict=True))
            rows = counts.sum()
            continue
        rows, (mean,), ((squares,),) = merged(parts)
        if pair := [0, 1] if variable.is_condition else design.pairs.get(variable.column or ""):
            share = (mean - pair[0]) / (pair[1] - pair[0])
            cells[f"{label}: {pair[1]:g}, n (%)"] = _shares(np.array([1 - share, share]) * rows)[1]
        else:
            std = (squares / max(1, rows - 1)) ** 0.5
            cells[f"{label}, mean (sd)"] = f"{mean:.4g} ({std:.3g})" if rows >= LEAST_COUNT else ""
    return {"n": f"{rows:.0f}" if rows >= LEAST_COUNT else _FEW} | cells


def _shares(counts: np.ndarray) -> list[str]:
    """Format counts with their percentages, hiding the small ones.

    If only one is small, the next smallest is hidden too, or the total would give it away.
    """
    counts = counts.round()
    cells = [f"{count:.0f} ({100 * count / counts.sum():.1f})" for count in counts]
    small = np.flatnonzero((counts > 0) & (counts < LEAST_COUNT))
    for place in small:
        cells[place] = _FEW
    if len(small) == 1 and (counts >= LEAST_COUNT).any():
        cells[np.where(counts >= LEAST_COUNT, counts, np.inf).argmin()] = ""
    return cells
