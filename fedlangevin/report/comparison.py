"""The tables of a report, as rows of text or of numbers."""

import statistics
from collections.abc import Sequence
from typing import Any

import pandas as pd

from fedlangevin.report.groups import Group, RunSummary, short_name, shown_value, split_by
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
    "bytes_up": "MB sent up",
}
_LEFT_OUT = (
    "trace",
    "entropy",
    "mutual_information",
    "unfamiliar_entropy",
    "unfamiliar_mutual_information",
)


def summary_frame(groups: list[Group]) -> pd.DataFrame:
    """Tabulate each metric's mean and standard deviation, with a row for each group or baseline."""
    keys, rows = list(groups[0].varied), []
    for prefix, title in BASELINES.items():
        # An ensemble's size follows from the sampler's cost, but a warm start serves them all.
        ignored = ("evaluation.",) if "ensemble" in prefix else ("sampler.", "run.", "evaluation.")
        relevant = [key for key in keys if not key.startswith(ignored)]
        apart = ["sampler.name"] if "ensemble" in prefix else []
        for values, runs in split_by([r for g in groups for r in g.runs], relevant + apart).items():
            by_seed: dict[int, dict[str, Any]] = {}
            for run in runs:
                if "warm_start" in prefix and trained_itself(run.record):
                    continue
                of_baseline = {
                    k.removeprefix(prefix): v
                    for k, v in run.metrics.items()
                    if k.startswith(prefix)
                }
                by_seed[run.seed] = of_baseline | by_seed.get(run.seed, {})
            if scored := [metrics for metrics in by_seed.values() if "nll" in metrics]:
                settings = dict.fromkeys(keys) | dict(zip(relevant, values, strict=False))
                rows.append(
                    _row(f"{title} ({title_of(values[-1])})" if apart else title, settings, scored)
                )
    rows += [_row(title_of(g.sampler), g.varied, [run.metrics for run in g.runs]) for g in groups]
    return pd.DataFrame(rows)


def text_rows(frame: pd.DataFrame) -> list[list[str]]:
    """Return the table as text: the header, then rows with metrics as mean ± standard deviation."""
    leading = list(frame.columns[: list(frame.columns).index("runs") + 1])
    metrics = [key for key in _COLUMNS if key in frame]
    metrics.sort(
        key=lambda key: list(_COLUMNS).index(key.removesuffix("_se").removeprefix("exact_"))
    )
    rows = [[*leading, *map(_COLUMNS.__getitem__, metrics)]]
    for row in frame.to_dict("records"):
        cells = [_cell(key, row[key], row.get(f"{key}_std")) for key in metrics]
        rows.append([*(str(row[key]) for key in leading), *cells])
    return rows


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


def _row(sampler: str, settings: dict[str, Any], metrics: list[dict[str, Any]]) -> dict[str, Any]:
    row: dict[str, Any] = {"sampler": sampler}
    row |= {short_name(key): shown_value(key, value) for key, value in settings.items()}
    row["runs"] = len(metrics)
    for key in _COLUMNS.keys() - _LEFT_OUT:
        values = [of_run[key] for of_run in metrics if of_run.get(key) is not None]
        if len(values) == len(metrics):
            row[key] = statistics.fmean(values)
            row[f"{key}_std"] = statistics.stdev(values) if len(values) > 1 else None
    order = [name for key in _COLUMNS for name in (key, f"{key}_std") if name in row]
    return {k: v for k, v in row.items() if k not in order} | {name: row[name] for name in order}


def _cell(key: str, mean: float, std: float | None) -> str:
    if pd.isna(mean):
        return ""
    numbers = [mean] if pd.isna(std) or std is None else [mean, std]
    if key in ("ess", "total_rounds"):
        return " ± ".join(f"{n:,.0f}" for n in numbers)
    if key == "bytes_up":
        return " ± ".join(f"{n / 1e6:,.{0 if mean >= 1e8 else 2}f}" for n in numbers)
    if mean == 0 or 1e-3 <= abs(mean) < 1e3:
        return " ± ".join(f"{n:.4f}" for n in numbers)
    return " ± ".join(f"{n:.{digits}e}" for n, digits in zip(numbers, (2, 0), strict=False))
