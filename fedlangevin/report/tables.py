"""Tables that are fit to publish: of metrics, of coefficients, and as CSV."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from fedlangevin.config.sampler_choice import KRONECKER
from fedlangevin.errors import InputError

if TYPE_CHECKING:
    import pandas

LABELS = {
    "accuracy": "accuracy",
    "ece": "ECE",
    "brier": "Brier score",
    "nll": "NLL",
    "perplexity": "perplexity",
    "aurc": "AURC",
    "rmse": "RMSE",
    "coverage_50": "50% coverage",
    "coverage_90": "90% coverage",
    "coverage_95": "95% coverage",
    "clients_worst_tenth_accuracy": "accuracy, worst tenth of clients",
    "clients_worst_tenth_nll": "NLL, worst tenth of clients",
    "clients_std_nll": "NLL, sd over clients",
    "validation_nll": "validation NLL",
    "rotated_nll": "NLL, rotated",
    "noisy_nll": "NLL, noisy",
    "shifted_nll": "NLL, all shifts",
    "corrupted_nll": "NLL, corrupted",
    "agreement": "agreement",
    "tv": "TV",
    "mse": "MSE",
    "trace": "E‖x − x*‖²",
    "mean_error": "error of the mean",
    "w2": "W₂",
    "w2_floor": "W₂ of exact draws",
    "hpd_error": "HPD error",
    "std_error": "error of the std",
    "entropy": "entropy",
    "mutual_information": "mutual information",
    "unfamiliar_entropy": "entropy, unfamiliar",
    "unfamiliar_mutual_information": "mutual information, unfamiliar",
    "auroc_entropy": "AUROC by entropy",
    "auroc_mutual_information": "AUROC by mutual information",
    "fpr95_entropy": "FPR95 by entropy",
    "fpr95_mutual_information": "FPR95 by mutual information",
}
BASELINES = {
    "warm_start_": "warm start",
    "scaled_warm_start_": "warm start, scaled",
    "ensemble_": "equal-cost ensemble",
    "scaled_ensemble_": "equal-cost ensemble, scaled",
}
"""What a sampler is compared with, by the prefix of its metrics."""


def write_csv(frame: "pandas.DataFrame", path: Path) -> None:
    """Write a CSV file with a byte-order mark, by which spreadsheets recognise UTF-8."""
    safe = frame.astype(object).apply(lambda column: column.map(_inert)).rename(columns=_inert)
    safe.to_csv(path, index=False, encoding="utf-8-sig")


def _inert(cell: Any) -> Any:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would run."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


class Table(pd.DataFrame):
    """A DataFrame that prints whole."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def __repr__(self) -> str:
        formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
        return self.to_string(formatters=formats, float_format="{:.4g}".format, na_rep="")

    def _repr_html_(self) -> str:
        return self.to_html(float_format="{:.4g}".format, na_rep="")


def summarised(
    draws: Tensor,
    labels: Sequence[tuple[Any, ...]],
    level: float,
    diagnose: Callable[[np.ndarray], dict[str, np.ndarray]],
    ratio: str | None,
    coefficients: int,
) -> Table:
    """Summarise draws `[chains, draws, d]`, with a row for each of the d quantities.

    `labels` gives each row's output, feature and unit. The first `coefficients` rows also get their
    exponentials, in columns named after `ratio`.
    """
    table = Table(labels, columns=["output", "feature", "unit"])
    table = table.join(intervals(draws.flatten(0, 1), level).drop(columns="p_positive"))
    return with_ratios(table, ratio, coefficients).assign(**diagnose(draws.double().numpy()))


def intervals(draws: Tensor, level: float) -> Table:
    """Tabulate the mean and credible interval of each column of `[draws, quantities]`."""
    if not 0 < level < 1:
        raise InputError(f"level={level} is not valid: give a number in (0, 1), such as 0.95.")
    values = draws.double().numpy()
    low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0).reshape(2, -1)
    shares = np.where(np.isnan(low), np.nan, (values > 0).mean(0))
    columns = {"mean": values.mean(0), "std": values.std(0), "low": low, "high": high}
    return Table(columns | {"p_positive": shares})


def with_ratios(table: Table, ratio: str | None, rows: int | None = None) -> Table:
    """Add the exponentials of the mean and the interval, in columns named after `ratio`.

    Only the first `rows` rows get them; by default, all do.
    """
    for suffix, column in {"": "mean", "_low": "low", "_high": "high"}.items() if ratio else ():
        table[f"{ratio}{suffix}"] = np.exp(table[column][:rows].clip(upper=700))
    return table


def only_optimised(record: dict[str, Any]) -> bool:
    """Whether the run trained by optimisation, as FedAvg does, and so has no posterior."""
    # Earlier releases did not record it, and had one optimiser.
    return record.get("is_optimiser", record["config"]["sampler"]["name"] == "sgd")


def trained_itself(record: dict[str, Any]) -> bool:
    """Whether burn-in did the training, so that `warm_start_` scores only the starting point."""
    config = record["config"]
    # Earlier releases did not record it, and had one sampler that trains.
    trains = record.get("trains_itself", config["sampler"]["name"] == KRONECKER)
    return trains and config["warm_start"]["name"] == "none"
