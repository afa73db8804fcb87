"""The tables of a report, as rows of text or of numbers."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from fedlangevin.records import under
from fedlangevin.report.costs import size, with_totals
from fedlangevin.report.groups import (
    BUDGETS,
    Group,
    RunSummary,
    describe,
    short_name,
    shown_value,
)
from fedlangevin.report.style import title_of
from fedlangevin.report.tables import BASELINES, LABELS, trained_itself

_COLUMNS = {
    **LABELS,
    "mse_se": "s.e. of MSE",
    "mean_error_se": "s.e. of the mean",
    "exact_mean_error": "exact error of the mean",
    "r_hat": "R-hat",
    "ess": "ESS",
    "total_rounds": "rounds",
    "total_bytes": "bytes",
    "total_passes": "passes",
    "total_bytes_up": "bytes up",
    "total_bytes_down": "bytes down",
}
_ONLY_IN_CSV = ("bytes_up",)
"""The uploads of the sampler alone, which report.csv has had since before it had the totals."""
_COSTS = ("total_rounds", "total_bytes", "total_passes")
_LEADING = (
    "mse",
    "mean_error",
    "exact_mean_error",
    "nll",
    "accuracy",
    "rmse",
    "ece",
    "tv",
    "w2",
    "brier",
    "coverage_90",
    "r_hat",
    "ess",
)
"""The scores that a report may open with. It takes the first few that its runs have."""
_SCORES_SHOWN = 4
_COLUMNS_SHOWN = 6
_LEFT_OUT = (
    "trace",
    "entropy",
    "mutual_information",
    "unfamiliar_entropy",
    "unfamiliar_mutual_information",
)


class Row(NamedTuple):
    """A group of runs, or a baseline that they were scored beside."""

    name: str
    settings: dict[str, Any]
    group: Group
    """For a baseline, the first group that was scored beside it."""
    numbers: dict[str, Any]
    """The number of `runs`, and each metric's mean and `_std`."""

    @property
    def method(self) -> str:
        own = {k: v for k, v in self.group.method.items() if self.settings[k] is not None}
        return ", ".join(filter(None, [self.name, describe(own)]))

    @property
    def label(self) -> str:
        setting = describe(self.group.problem | self.group.budget)
        return ", ".join(filter(None, [self.method, setting]))


def compared(groups: list[Group]) -> list[Row]:
    """Return a row for each baseline and each group."""
    rows = [row for prefix in BASELINES for row in _baseline_rows(groups, prefix)]
    return rows + [
        Row(title_of(g.sampler), g.varied, g, _numbers([run.metrics for run in g.runs]))
        for g in groups
    ]


def _baseline_rows(groups: list[Group], prefix: str) -> list[Row]:
    # An ensemble's size follows from the sampler's cost, but a warm start may serve them all.
    is_shared = "warm_start" in prefix
    ignored = ("sampler.", "run.", "evaluation.") if is_shared else ("evaluation.",)
    parts = defaultdict(list)
    for group in groups:
        if not (is_shared and trained_itself(group.runs[0].record)):
            parts[tuple(_kept(group, ignored).values())].append(group)
    rows = []
    for part in parts.values():
        scores = {(run.seed, run.metrics.get(f"{prefix}nll")) for g in part for run in g.runs}
        seeds = [seed for seed, nll in scores if nll is not None]
        # Under a budget, each sampler may leave its warm start another share of it.
        is_one = is_shared and len(seeds) == len(set(seeds))
        for own in [part] if is_one else [[group] for group in part]:
            by_seed: dict[int, dict[str, Any]] = {}
            for run in (run for group in own for run in group.runs):
                by_seed[run.seed] = _of_baseline(prefix, run.metrics) | by_seed.get(run.seed, {})
            if scored := [metrics for metrics in by_seed.values() if "nll" in metrics]:
                name = BASELINES[prefix] + ("" if is_one else f" ({title_of(own[0].sampler)})")
                settings = _kept(own[0], ignored if is_one else ("evaluation.",))
                rows.append(Row(name, settings, own[0], _numbers(scored)))
    return rows


def _kept(group: Group, ignored: tuple[str, ...]) -> dict[str, Any]:
    """Return the group's settings, with None for those that do not bear on a baseline."""
    return {
        key: None if key.startswith(ignored) and key not in group.problem | group.budget else value
        for key, value in group.varied.items()
    }


def _of_baseline(prefix: str, metrics: dict[str, Any]) -> dict[str, Any]:
    """Return a baseline's scores and costs. Scaling one adds no cost to it."""
    unscaled = under(prefix.removeprefix("scaled_"), metrics)
    costs = with_totals(unscaled) | {"total_passes": unscaled.get("passes")}
    return under(prefix, metrics) | {k: v for k, v in costs.items() if k.startswith("total_")}


def summary_frame(rows: list[Row]) -> pd.DataFrame:
    """Tabulate the settings that differ, and each metric's mean and standard deviation."""
    return pd.DataFrame(
        {"sampler": row.name}
        | {short_name(key): shown_value(key, value) for key, value in row.settings.items()}
        | row.numbers
        for row in rows
    )


def result_tables(rows: list[Row]) -> dict[str, list[list[str]]]:
    """Return a narrow table of the leading scores and the costs, under each problem's name."""
    keys = _opening_keys(rows)
    budgets = [key for key in BUDGETS if any(row.group.budget.get(key) for row in rows)]
    named = [f"budget of {short_name(key)}" for key in budgets]
    header = ["method", *named, *map(_COLUMNS.__getitem__, keys), "runs"]
    tables: dict[str, list[list[str]]] = defaultdict(lambda: [header])
    for row in _in_order(rows):
        limits = [shown_value(key, row.group.budget.get(key)) for key in budgets]
        cells = [row.method, *limits, *_cells(row, keys), str(row.numbers["runs"])]
        tables[describe(row.group.problem)].append(cells)
    return dict(tables)


def further_tables(rows: list[Row]) -> dict[str, list[list[str]]]:
    """Return the other metrics and the settings that differ, a few columns at a time."""
    rows, shown = _in_order(rows), _opening_keys(rows)
    metrics = [k for k in _COLUMNS if k not in shown and any(k in row.numbers for row in rows)]
    metrics.sort(key=lambda k: list(_COLUMNS).index(k.removesuffix("_se").removeprefix("exact_")))
    settings = [k for k in rows[0].settings if k not in rows[0].group.problem and k not in BUDGETS]
    kinds = {
        "further scores": {
            _COLUMNS[key]: [_cells(row, [key])[0] for row in rows] for key in metrics
        },
        "settings that differ": {
            short_name(key): [shown_value(key, row.settings[key]) for row in rows]
            for key in settings
        },
    }
    tables = {}
    for name, columns in kinds.items():
        for turn, first in enumerate(range(0, len(columns), _COLUMNS_SHOWN)):
            header = list(columns)[first : first + _COLUMNS_SHOWN]
            body = zip([row.label for row in rows], *map(columns.__getitem__, header), strict=True)
            filled = [list(cells) for cells in body if any(cells[1:])]
            tables[f"{name}, part {turn + 1}" if turn else name] = [["method", *header], *filled]
    return tables


def _opening_keys(rows: list[Row]) -> list[str]:
    present = {key for row in rows for key in row.numbers}
    scores = [key for key in _LEADING if key in present][:_SCORES_SHOWN]
    return scores + [key for key in _COSTS if key in present]


def _in_order(rows: list[Row]) -> list[Row]:
    """Put the rows of one problem and budget together, since those are to be compared."""
    return sorted(rows, key=lambda row: row.group.contest)


def _cells(row: Row, keys: list[str]) -> list[str]:
    numbers = row.numbers
    return [_cell(k, numbers[k], numbers[f"{k}_std"]) if k in numbers else "" for k in keys]


def runs_frame(runs: Sequence[RunSummary]) -> pd.DataFrame:
    """Tabulate every run with all its settings and metrics, from which the other tables come."""
    rows = [
        {"run": run.name, "status": run.status, "seed": run.seed}
        | {
            key: shown_value(key, value)
            for key, value in run.settings.items()
            if key != "data.root"
        }
        | run.metrics
        for run in runs
    ]
    return pd.DataFrame(rows)


def unfinished_rows(runs: Sequence[RunSummary]) -> list[list[str]]:
    rows = [
        [
            run.name,
            run.status,
            run.record.get("message")
            or f"It reached iteration {run.history[-1]['iteration'] if run.history else 0}.",
        ]
        for run in runs
    ]
    return [["run", "status", "note"], *rows]


def _numbers(metrics: list[dict[str, Any]]) -> dict[str, Any]:
    numbers: dict[str, Any] = {"runs": len(metrics)}
    for key in (*_COLUMNS, *_ONLY_IN_CSV):
        values = [of_run[key] for of_run in metrics if of_run.get(key) is not None]
        if len(values) == len(metrics) and key not in _LEFT_OUT:
            numbers[key] = statistics.fmean(values)
            numbers[f"{key}_std"] = statistics.stdev(values) if len(values) > 1 else None
    return numbers


def _cell(key: str, mean: float, std: float | None) -> str:
    if pd.isna(mean):
        return ""
    if key.startswith("total_bytes"):
        return size(mean, std)
    numbers = [mean] if std is None or (key in _COSTS and not std) else [mean, std]
    if key == "ess" or key in _COSTS:
        digits = 1 if key == "total_passes" and mean < 100 else 0
        return " ± ".join(f"{n:,.{digits}f}" for n in numbers)
    if mean == 0 or 1e-3 <= abs(mean) < 1e3:
        return " ± ".join(f"{n:.4f}" for n in numbers)
    return " ± ".join(f"{n:.{digits}e}" for n, digits in zip(numbers, (2, 0), strict=False))
